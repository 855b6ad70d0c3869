import { ignore } from '../../primitives/waiting.js';
import type { Connection } from '../connection/connection.js';
import type { Notify } from '../../messages/activity/notice.js';
import type { Declaration } from './declaration.js';
import type { RebindSchedule } from './rebind-schedule.js';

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
    this.holds.set(
      key,
      hold.finally(() => this.holds.delete(key)),
    );
  }

  /** What a message with these needs must wait for. A copy names its own binding, so only an event ever waits. */
  holdFor(needs: readonly Declaration[]): Promise<void> | undefined {
    return this.holds.size > 0 && needs.length === 1 ? this.holds.get(needs[0]!.key) : undefined;
  }
}
