import { onAbort, Semaphore } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, hasCode, ignore, RabbitError } from '../../primitives/errors.js';
import { type Channel, isBrokerReply, type RawConnection } from '../port.js';
import type { Connection } from './connection.js';
import type { Dialer } from './dialer.js';

/** The operations that leave nothing behind on a channel, so that the next borrower can use it. */
export type LentChannel = Pick<
  Channel,
  `${'declare' | 'check' | 'delete'}${'Queue' | 'Exchange'}` | 'purgeQueue' | 'bind' | 'unbind'
>;

export type ChannelOperation<T> = (channel: LentChannel) => Promise<T>;

const MAX_LENT_CHANNELS = 16;
const IDLE_MS = 500;

/**
 * Lends each operation a channel to itself, because the broker answers a failure by closing the channel.
 * A channel that is still open afterwards serves the next operation, and is closed when none comes.
 */
export class ChannelLender {
  private readonly semaphore = new Semaphore(MAX_LENT_CHANNELS);
  /** The channel that was returned last is lent first, so that the others can time out. */
  private readonly idle: { readonly channel: Channel; readonly timer: Timer }[] = [];
  private lent: number = 0;

  constructor(
    readonly connection: Connection,
    private readonly idleMs: number = IDLE_MS,
  ) {
    connection.onChannelShortage(() => {
      this.closeIdle();
      return this.lent > 0;
    });
    connection.changes$.subscribe(() => connection.raw ?? this.closeIdle());
  }

  lend<T>(operation: ChannelOperation<T>): Promise<T> {
    return this.semaphore.run(async () => {
      const channel = this.takeIdle() ?? (await this.connection.openChannel('plain'));
      this.lent++;
      try {
        return await operation(channel);
      } finally {
        this.lent--;
        this.keep(channel);
      }
    });
  }

  private takeIdle(): Channel | undefined {
    for (let entry = this.idle.pop(); entry; entry = this.idle.pop()) {
      entry.timer.cancel();
      if (entry.channel.isOpen) return entry.channel;
    }
    return undefined;
  }

  private keep(channel: Channel): void {
    // A connection that is closing takes its channels with it, and must leave no timer.
    if (!channel.isOpen || !this.connection.raw) return;
    // All timers have one duration, so the one that fires belongs to the oldest entry.
    const timer = this.connection.clock
      .after(this.idleMs, () => void this.idle.shift()?.channel.close())
      .unref();
    this.idle.push({ channel, timer });
  }

  private closeIdle(): void {
    for (let channel = this.takeIdle(); channel; channel = this.takeIdle()) void channel.close();
  }
}

const MAX_CONNECTIONS = 2;
const UNWATCHED = { lost: ignore, blocked: ignore, unblocked: ignore } as const;

/** Lends a connection of its own to an operation that the broker may refuse by closing the whole connection. */
export class TemporaryConnections {
  private readonly semaphore = new Semaphore(MAX_CONNECTIONS);

  constructor(private readonly dialer: Dialer) {}

  /** When the broker closes the connection over something that it does not support, this is `PRECONDITION_FAILED`. */
  lend<T>(operation: (channel: Channel) => Promise<T>): Promise<T> {
    return this.lendConnection(async (raw) => operation(await raw.openChannel('plain', {})));
  }

  /** The same, for an operation that opens its channels itself. `signal` closes the connection under it. */
  lendConnection<T>(operation: (raw: RawConnection) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.semaphore.run(async () => {
      const ended = new AbortController();
      let raw: RawConnection | undefined;
      let closing: Promise<void> | undefined;
      const close = (): Promise<void> | void => (raw ? (closing ??= raw.close()) : ended.abort());
      const unwatch = signal ? onAbort(signal, () => void close()) : ignore;
      try {
        if (signal?.aborted) throw new RabbitError('CLOSED', 'The connection is closed');
        ({ raw } = await this.dialer.dial(UNWATCHED, ended.signal));
        return await operation(raw);
      } catch (cause) {
        if (!hasCode(cause, 'CONNECTION_LOST') || !isBrokerReply(cause, 'unsupported', 'transient-queue'))
          throw cause;
        const words = errorText(cause).replace(/^.*?: /, '');
        throw new RabbitError('PRECONDITION_FAILED', words, { cause });
      } finally {
        unwatch();
        await close();
        ended.abort();
      }
    });
  }
}
