import type { Notify } from '../../messages/notices.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { ignore } from '../../primitives/waiting.js';
import type { Connection } from '../connection/connection.js';
import type { Declaration } from './declaration.js';

/**
 * Holds back the events for an exchange that was there and is found gone, until its subscribers have bound their queues
 * again. The broker would confirm those events and give them to nobody.
 */
export class LostExchanges {
  private readonly seen = new Set<string>();
  private readonly holds = new Map<string, Promise<void>>();
  private readonly closed = new AbortController();

  constructor(
    connection: Connection,
    private readonly schedule: RebindSchedule,
    private readonly notify: Notify,
    private readonly create: (exchange: Declaration) => Promise<void>,
  ) {
    connection.changes$.subscribe((change) => change === 'closed' && this.closed.abort());
  }

  hasSeen(key: string): boolean {
    return this.seen.has(key);
  }

  declared(exchange: Declaration): void {
    // An auto-delete exchange goes with its last subscriber.
    if (exchange.kind === 'exchange' && !exchange.spec.autoDelete) this.seen.add(exchange.key);
  }

  /** The app deleted the exchange on purpose. */
  forget(key: string): void {
    this.seen.delete(key);
  }

  foundGone(exchange: Declaration): void {
    const { key } = exchange;
    if (exchange.kind !== 'exchange' || !this.seen.has(key) || this.holds.has(key)) return;
    this.notify({ type: 'exchange-vanished', exchange: exchange.spec.name });
    // The sender declares the exchange too after the wait, and reports a failure then.
    const create = async (): Promise<void> => {
      if (this.seen.has(key)) await this.create(exchange).catch(ignore);
    };
    const hold = this.schedule.awaitSubscribers(create, this.closed.signal);
    const released = hold.finally(() => this.holds.delete(key));
    this.holds.set(key, released);
  }

  /** What a message with these needs must wait for. A copy names its own binding, so only an event ever waits. */
  holdFor(needs: readonly Declaration[]): Promise<void> | undefined {
    return this.holds.size > 0 && needs.length === 1 ? this.holds.get(needs[0]!.key) : undefined;
  }
}

/** When subscribers look after their bindings, and how a sender waits for them. The test kit has a schedule without timers. */
export interface RebindSchedule {
  /** Calls `poll` regularly, until the returned function is called. */
  repeat(poll: () => Promise<void>): () => void;
  /** Calls `create` for an exchange that is gone, and resolves once every subscriber has polled since. */
  awaitSubscribers(create: () => Promise<void>, signal: AbortSignal): Promise<void>;
}

export const POLL_MS = 5000;
/** The exchange stays away at first, so that other senders find it gone too. */
const CREATE_AFTER_MS = 4000;
const HOLD_MS = 10_000;

export class TimedRebinding implements RebindSchedule {
  constructor(private readonly clock: Clock) {}

  repeat(poll: () => Promise<void>): () => void {
    let timer: Timer;
    // Every process polls at the same moments, so an exchange that one of them restores soon has all its bindings.
    const pollLater = (): void => {
      const delayMs = POLL_MS - (this.clock.now() % POLL_MS);
      timer = this.clock.after(delayMs, () => (pollLater(), void poll())).unref();
    };
    pollLater();
    return () => timer.cancel();
  }

  async awaitSubscribers(create: () => Promise<void>, signal: AbortSignal): Promise<void> {
    await this.clock.sleep(CREATE_AFTER_MS, signal);
    await create();
    await this.clock.sleep(HOLD_MS - CREATE_AFTER_MS, signal);
  }
}
