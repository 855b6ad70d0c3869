import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import { reservePort } from './ports.js';

/** One direction of a connection. A stall leaves its bytes, and its end, in `held`. */
interface Direction {
  readonly held: PassThrough;
  readonly to: Socket;
}

interface ProxiedConnection {
  readonly client: Socket;
  readonly directions: readonly Direction[];
  isHalfOpen: boolean;
}

function direction(from: Socket, to: Socket): Direction {
  // Reading goes on during a stall, up to this size, so that a client's close is still noticed.
  const held = new PassThrough({ highWaterMark: 1 << 20 });
  from.on('error', () => {}).on('close', () => held.end());
  from.pipe(held);
  to.on('finish', () => to.destroy());
  return { held, to };
}

/** Stands between a client and a server on loopback, to break the network on demand. */
export class TcpProxy {
  /** The target's URL with the proxy's port. */
  readonly url: string;
  /** Connections accepted since the start. */
  accepted = 0;
  /** Sees what each client sends, just before it is passed on. */
  tap: ((chunk: Buffer, client: Socket) => void) | undefined;
  private stalled = false;
  private readonly connections = new Set<ProxiedConnection>();
  private readonly server = createServer({ noDelay: true }, (client) => this.accept(client));

  private constructor(
    private target: URL,
    readonly port: number,
  ) {
    this.url = Object.assign(new URL(target), { port: String(port) }).href;
  }

  static async start(targetUrl: string): Promise<TcpProxy> {
    const proxy = new TcpProxy(new URL(targetUrl), await reservePort());
    await proxy.resume();
    return proxy;
  }

  /** Client connections that are open now. */
  get openSockets(): number {
    return [...this.connections].filter(({ client }) => !client.destroyed).length;
  }

  /** Drops every open connection, with whatever was in transit. New ones are still accepted. */
  cut(): void {
    for (const { directions } of this.connections) for (const { to } of directions) to.destroy();
  }

  /** Passes nothing on, not even a close, for open and new connections alike, until `resume()`. */
  stall(): void {
    this.stalled = true;
    for (const { held, to } of this.workingDirections()) held.unpipe(to);
  }

  /**
   * Silences the open connections for good, as a firewall that has forgotten them would. Neither end gets another
   * byte or learns of the other's close. New connections work.
   */
  leaveHalfOpen(): void {
    for (const connection of this.connections) {
      connection.isHalfOpen = true;
      // Node would otherwise answer the client's FIN with one of its own.
      connection.client.allowHalfOpen = true;
      for (const { held, to } of connection.directions) held.unpipe(to).resume();
    }
  }

  /** Sends new connections to another server. Open ones stay where they are. */
  redirect(targetUrl: string): void {
    this.target = new URL(targetUrl);
  }

  /** Cuts, and refuses new connections until `resume()`: an outage. */
  refuse(): void {
    if (this.server.listening) this.server.close();
    this.cut();
  }

  /** Ends a stall, passing on what it held, and accepts connections again. */
  async resume(): Promise<void> {
    if (this.stalled) {
      this.stalled = false;
      for (const { held, to } of this.workingDirections()) held.pipe(to);
    }
    if (!this.server.listening) await once(this.server.listen(this.port, '127.0.0.1'), 'listening');
  }

  close(): void {
    this.refuse();
  }

  private accept(client: Socket): void {
    this.accepted++;
    client.on('data', (chunk: Buffer) => this.tap?.(chunk, client));
    const upstream = connect({ host: this.target.hostname, port: Number(this.target.port), noDelay: true });
    const directions = [direction(client, upstream), direction(upstream, client)];
    const connection: ProxiedConnection = { client, directions, isHalfOpen: false };
    this.connections.add(connection);
    for (const { held, to } of directions) {
      to.on('close', () => client.destroyed && upstream.destroyed && this.connections.delete(connection));
      if (!this.stalled) held.pipe(to);
    }
  }

  private workingDirections(): Direction[] {
    return [...this.connections].flatMap(({ directions, isHalfOpen }) => (isHalfOpen ? [] : directions));
  }
}
