import { RabbitError } from '../../message/errors.js';
import type {
  Channel,
  ChannelEvents,
  ChannelMode,
  ConnectRequest,
  RawConnection,
  RawConnectionEvents,
  Transport,
} from '../../transport/port.js';
import { MemoryChannel } from './memory-channel.js';
import { type MemoryOptions, BrokerContext } from './broker-context.js';
import { VirtualHost } from './virtual-host.js';

/** The broker port with no socket behind it. It follows RabbitMQ 4.2, and lets every user do everything. */
export class MemoryBroker implements Transport {
  readonly context: BrokerContext;
  private isReachable: boolean = true;
  private readonly hosts = new Map<string, VirtualHost>();
  private readonly connections = new Set<MemoryConnection>();

  constructor(options: MemoryOptions = {}) {
    this.context = new BrokerContext(options);
  }

  /** Created on first use. */
  host(name: string): VirtualHost {
    let host = this.hosts.get(name);
    if (!host) this.hosts.set(name, (host = new VirtualHost(name, this.context)));
    return host;
  }

  async connect({ endpoint, signal }: ConnectRequest, events: RawConnectionEvents): Promise<RawConnection> {
    const { taskQueue, virtualClock } = this.context;
    await taskQueue.turn();
    if (!this.isReachable || signal.aborted)
      throw new RabbitError('UNREACHABLE', 'The in-memory broker is in a simulated outage');
    const connection: MemoryConnection = new MemoryConnection(this.host(endpoint.vhost), events, () => {
      this.connections.delete(connection);
      virtualClock.hold(this.connections.size > 0);
    });
    this.connections.add(connection);
    virtualClock.hold(true);
    return connection;
  }

  /** Drops every connection and refuses new ones. Queues and messages stay. */
  cutOff(): void {
    this.isReachable = false;
    const error = new RabbitError(
      'CONNECTION_LOST',
      'The connection to the broker was lost: a simulated outage',
    );
    for (const connection of this.connections) connection.lose(error);
  }

  restore(): void {
    this.isReachable = true;
  }
}

class MemoryConnection implements RawConnection {
  readonly serverVersion: string = '4.2.0';
  readonly channels = new Set<MemoryChannel>();
  private failure: RabbitError | undefined;

  constructor(
    private readonly host: VirtualHost,
    private readonly events: RawConnectionEvents,
    private readonly ended: () => void,
  ) {}

  async openChannel(mode: ChannelMode, events: ChannelEvents): Promise<Channel> {
    await this.roundTrip();
    if (this.failure) throw this.failure;
    return new MemoryChannel(this.host, this, mode, events);
  }

  async updateSecret(): Promise<void> {
    await this.roundTrip();
    if (this.failure) throw this.failure;
  }

  async close(): Promise<void> {
    await this.roundTrip();
    this.end(new RabbitError('CONNECTION_LOST', 'The connection is closed'));
    await this.roundTrip();
  }

  lose(error: RabbitError): void {
    this.end(error);
    this.host.context.taskQueue.post(() => this.events.lost(error));
  }

  private end(failure: RabbitError): void {
    this.failure ??= failure;
    for (const channel of this.channels) channel.end(failure);
    this.host.forget(this);
    this.ended();
  }

  private roundTrip(): Promise<void> {
    return this.host.context.taskQueue.turn();
  }
}
