import type {
  Channel,
  ChannelEvents,
  ChannelMode,
  RawConnection,
  RawConnectionEvents,
} from '../../../lib/broker/port.js';
import { ignore, RabbitError } from '../../../lib/primitives/errors.js';
import { onAbort } from '../../../lib/primitives/async.js';
import { ClientChannel, MAX_CLOSE_MS } from './client-channel.js';
import type { Link } from './link.js';

/** The handshake. */
export function connect(link: Link, events: RawConnectionEvents): Promise<RawConnection> {
  const { signal, timeoutMs } = link.request;
  return new Promise((resolve, reject) => {
    const timer = link.instance.clock.after(timeoutMs, () => link.closeAtClient('the handshake timed out'));
    const unwatch = onAbort(signal, () => link.closeAtClient('the handshake was abandoned'));
    const end = (): void => {
      timer.cancel();
      unwatch();
    };
    link.onLost = ({ message }) => {
      end();
      reject(new RabbitError('UNREACHABLE', message));
    };
    const accepted = (): void => {
      end();
      resolve(new ClientConnection(link, events));
    };
    link.up.send(() =>
      link.network.outages > 0 ? link.closeAtBroker('ECONNREFUSED') : link.down.send(accepted),
    );
  });
}

/** The client's end of a connection. It keeps the deadlines and the order of events of the amqplib adapter. */
export class ClientConnection implements RawConnection {
  readonly serverVersion: string = '4.2.0';
  isBlocked: boolean = false;
  failure: RabbitError | undefined;
  private readonly ended: Promise<void>;
  private closing: Promise<void> | undefined;

  constructor(
    readonly link: Link,
    events: RawConnectionEvents,
  ) {
    link.onAlarm = (isOn) => {
      this.isBlocked = isOn;
      if (isOn) events.blocked('low on memory');
      else events.unblocked();
    };
    this.ended = new Promise((resolve) => {
      link.onLost = (error) => {
        this.failure = error;
        for (const channel of link.clientChannels) channel.end(error);
        resolve();
        if (!this.closing) queueMicrotask(() => events.lost(error));
      };
    });
  }

  async openChannel(mode: ChannelMode, events: ChannelEvents): Promise<Channel> {
    if (this.failure) throw this.failure;
    const channel = new ClientChannel(this, mode, events);
    await channel.open();
    if (this.failure) throw this.failure as RabbitError;
    return channel;
  }

  updateSecret(): Promise<void> {
    return Promise.reject(this.link.network.host.context.unmodelled('a secret that changes'));
  }

  /** The adapter does this on a connection of its own, which the model leaves out. */
  async renewQueue(name: string): Promise<void> {
    const channel = (await this.openChannel('plain', {})) as ClientChannel;
    await channel.renewQueue(name).finally(() => channel.close());
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const { link } = this;
    link.up.end(() => link.closeAtBroker('closed by the client'));
    await link.instance.clock.within(this.ended, Math.min(link.request.timeoutMs, MAX_CLOSE_MS), ignore);
    link.closeAtClient('the connection is closed');
  }
}
