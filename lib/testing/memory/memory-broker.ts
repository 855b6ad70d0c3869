import type { ConnectRequest, RawConnection, RawConnectionEvents, Transport } from '../../broker/port.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { BrokerContext, type TestBrokerOptions } from './broker-context.js';
import { type ChannelOwner, type FaultHooks, MemoryChannel } from './memory-channel.js';
import { VirtualHost } from './virtual-host.js';

/** The broker port with no socket behind it. It follows RabbitMQ 4.2, and lets every user do everything. */
export class MemoryBroker implements Transport {
  readonly context: BrokerContext;
  faults: FaultHooks | undefined;
  private isReachable: boolean = true;
  private readonly hosts = new Map<string, VirtualHost>();
  /** For each open connection, the function that drops it. */
  private readonly drops = new Map<ChannelOwner, (error: RabbitError) => void>();

  constructor(clock: Clock, options: TestBrokerOptions = {}) {
    this.context = new BrokerContext(clock, options);
  }

  /** Created on first use. */
  host(name: string): VirtualHost {
    let host = this.hosts.get(name);
    if (!host) this.hosts.set(name, (host = new VirtualHost(name, this.context)));
    return host;
  }

  async connect({ endpoint, signal }: ConnectRequest, events: RawConnectionEvents): Promise<RawConnection> {
    await this.context.taskQueue.turn();
    if (!this.isReachable || signal.aborted)
      throw new RabbitError('UNREACHABLE', 'The in-memory broker is in a simulated outage');
    return this.open(this.host(endpoint.vhost), events);
  }

  /** Drops every connection and refuses new ones. Queues and messages stay. */
  cutOff(): void {
    this.isReachable = false;
    const error = new RabbitError(
      'CONNECTION_LOST',
      'The connection to the broker was lost: a simulated outage',
    );
    for (const drop of this.drops.values()) drop(error);
  }

  drop(connection: ChannelOwner, error: RabbitError): void {
    this.drops.get(connection)?.(error);
  }

  restore(): void {
    this.isReachable = true;
  }

  private open(host: VirtualHost, events: RawConnectionEvents): RawConnection {
    const { taskQueue, time } = this.context;
    const connection: ChannelOwner = { channels: new Set(), broker: this };
    let failure: RabbitError | undefined;
    const end = (error: RabbitError): void => {
      failure ??= error;
      for (const channel of connection.channels) channel.end(error);
      host.forget(connection);
      this.drops.delete(connection);
      time.hold(this.drops.size > 0);
    };
    const drop = (error: RabbitError): void => {
      end(error);
      taskQueue.post(() => events.lost(error));
    };
    const ask = async <T>(operation: () => T): Promise<T> => {
      await taskQueue.turn();
      if (failure) throw failure;
      return operation();
    };
    this.drops.set(connection, drop);
    time.hold(true);
    return {
      serverVersion: '4.2.0',
      openChannel: (mode, listeners) => ask(() => new MemoryChannel(host, connection, mode, listeners)),
      updateSecret: () => ask(ignore),
      async close() {
        await taskQueue.turn();
        end(new RabbitError('CONNECTION_LOST', 'The connection is closed'));
        await taskQueue.turn();
      },
    };
  }
}
