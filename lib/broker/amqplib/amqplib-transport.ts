import { setMaxListeners } from 'node:events';
import type { OnReadOpts } from 'node:net';
import { type ChannelModel, connect, credentials } from 'amqplib';
import { onAbort } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type {
  Channel,
  ChannelEvents,
  ChannelMode,
  ConnectRequest,
  RawConnection,
  RawConnectionEvents,
  Transport,
} from '../port.js';
import { AmqplibChannel, type ChannelHost, MAX_CLOSE_MS } from './amqplib-channel.js';
import {
  connectionLost,
  frameLimit,
  handshakeError,
  hasClosed,
  openChannelError,
} from './amqplib-internals.js';
import {
  type ContentPathFactory,
  FastPath,
  fastPathObstacle,
  SocketReader,
  standardPath,
} from './content-path.js';
import { QueueRenewer } from './queue-renewer.js';

/** Reaches RabbitMQ through amqplib. `clock` times the waits for the broker; amqplib times its heartbeats itself. */
export class AmqplibTransport implements Transport {
  constructor(private readonly clock: Clock) {}

  async connect(request: ConnectRequest, events: RawConnectionEvents): Promise<RawConnection> {
    // Aborting this controller destroys the socket, which amqplib's own close() may leave open.
    const socket = new AbortController();
    setMaxListeners(0, socket.signal);
    const unwatch = onAbort(request.signal, () => socket.abort());
    const { host, port } = request.endpoint;
    try {
      request.signal.throwIfAborted();
      const wantsFastPath = request.fastPath ?? process.env.WARREN_FAST_PATH !== 'off';
      const reader = wantsFastPath ? new SocketReader(this.clock) : undefined;
      const raw = handshake(request, socket.signal, reader?.onread).then((model) => {
        if (hasClosed(model)) throw new Error('it closed the connection right after the handshake');
        reader?.handshakeEnded();
        const obstacle = reader && fastPathObstacle(reader);
        const fastPath = reader && !obstacle ? new FastPath(model, reader) : undefined;
        if (!fastPath) request.fastPathOff?.(obstacle);
        return new AmqplibConnection(model, fastPath, request, socket, events, this.clock);
      });
      return await this.clock.within(raw, request.timeoutMs, () => {
        throw new RabbitError(
          'UNREACHABLE',
          `${host}:${port} did not answer the AMQP handshake within ${request.timeoutMs} ms (timed out)`,
        );
      });
    } catch (error) {
      socket.abort();
      throw error instanceof RabbitError ? error : handshakeError(error, request);
    } finally {
      unwatch();
    }
  }
}

function handshake(
  request: ConnectRequest,
  signal: AbortSignal,
  onread: OnReadOpts | undefined,
): Promise<ChannelModel> {
  const { endpoint } = request;
  const address = {
    protocol: endpoint.secure ? 'amqps' : 'amqp',
    hostname: endpoint.host,
    port: endpoint.port,
    username: endpoint.username,
    password: endpoint.password,
    // amqplib percent-decodes the vhost, in this form too.
    vhost: encodeURIComponent(endpoint.vhost),
    heartbeat: endpoint.heartbeatSeconds ?? request.heartbeatSeconds,
    frameMax: endpoint.frameMax,
    channelMax: endpoint.channelMax,
  };
  const socketOptions = {
    ...request.tls,
    ...(request.externalAuth && { credentials: credentials.external() }),
    noDelay: true,
    onread,
    signal,
    clientProperties: { connection_name: request.name, connection_role: request.role },
  };
  return connect(address, socketOptions as Parameters<typeof connect>[1]);
}

class AmqplibConnection implements RawConnection, ChannelHost {
  readonly serverVersion: string;
  readonly timeoutMs: number;
  failure: RabbitError | undefined;
  isBlocked: boolean = false;
  readonly contentPath: ContentPathFactory;
  private readonly renewer: QueueRenewer;
  private readonly ended: Promise<void>;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly model: ChannelModel,
    private readonly fastPath: FastPath | undefined,
    request: ConnectRequest,
    private readonly socket: AbortController,
    events: RawConnectionEvents,
    readonly clock: Clock,
  ) {
    this.serverVersion = String(model.connection.serverProperties?.version ?? '');
    this.timeoutMs = request.timeoutMs;
    this.renewer = new QueueRenewer(this, request, socket.signal, clock);
    this.contentPath = (channel, listener) =>
      fastPath ? fastPath.forChannel(channel, listener) : standardPath(channel, listener, frameLimit(model));
    model.on('error', (error: unknown) => (this.failure ??= connectionLost(error)));
    model.on('blocked', (reason: string) => {
      this.isBlocked = true;
      events.blocked(reason);
    });
    model.on('unblocked', () => {
      this.isBlocked = false;
      events.unblocked();
    });
    this.ended = new Promise((resolve) => {
      model.on('close', (error: unknown) => {
        const first = !socket.signal.aborted;
        const failure = (this.failure ??= connectionLost(error));
        socket.abort();
        resolve();
        // The report is queued, so that it follows the reports of the channels.
        if (first && !this.closing) queueMicrotask(() => events.lost(failure));
      });
    });
  }

  async openChannel(mode: ChannelMode, events: ChannelEvents): Promise<Channel> {
    const opening = mode === 'confirm' ? this.model.createConfirmChannel() : this.model.createChannel();
    try {
      const channel = await this.clock.within(opening, this.timeoutMs, () => {
        opening.then((late) => late.on('error', ignore).close()).catch(ignore);
        throw new RabbitError('TIMEOUT', `The broker did not open a channel within ${this.timeoutMs} ms`);
      });
      if (this.failure) throw this.failure;
      return new AmqplibChannel(channel, mode, events, this);
    } catch (error) {
      throw error instanceof RabbitError ? error : (this.failure ?? openChannelError(error));
    }
  }

  async updateSecret(secret: string): Promise<void> {
    const updated = this.model.updateSecret(Buffer.from(secret), 'refreshed').catch(ignore);
    await this.clock.within(Promise.race([updated, this.ended]), this.timeoutMs, () => {
      throw new RabbitError('TIMEOUT', `The broker did not take the new secret within ${this.timeoutMs} ms`);
    });
    if (this.failure) throw this.failure;
    this.renewer.updateSecret(secret);
  }

  renewQueue(name: string): Promise<void> {
    return this.renewer.renew(name);
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    await this.renewer.close();
    this.fastPath?.stop();
    this.model.close().catch(ignore);
    await this.clock.within(this.ended, Math.min(this.timeoutMs, MAX_CLOSE_MS), ignore);
    this.socket.abort();
  }
}
