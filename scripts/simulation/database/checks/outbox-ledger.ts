import type { WireMessage } from '../../../../lib/messages/message.js';
import type { Unfinished } from '../../workload.js';
import type { World } from '../../world.js';
import { query } from '../store/session.js';

export interface Payload {
  readonly id: string;
  readonly key?: string;
}

/** What the app has asked of one message. */
export interface Intent {
  /** Messages with the same `order` must first arrive in the order of their commits. */
  readonly order?: string;
  /** In epoch milliseconds. */
  readonly notBeforeMs?: number;
  readonly scheduleId?: string;
}

interface Entry extends Intent {
  readonly id: string;
  /** `optional` is for one that the relay may have taken before it was replaced, or lost in a failover. */
  fate: 'uncommitted' | 'owed' | 'optional' | 'withdrawn';
  /** Set when the broker has taken it. */
  messageId?: string;
  /** The message before it in its order. */
  follows?: Entry;
}

export function payloadOf({ body }: WireMessage): Partial<Payload> {
  return body[0] === '{'.charCodeAt(0) ? (JSON.parse(body.toString()) as Partial<Payload>) : {};
}

/**
 * Holds what reaches the broker against what has committed. It learns of a commit through a write of the app's own in
 * the same transaction, and never from the outbox's tables.
 */
export class OutboxLedger {
  private readonly entries = new Map<string, Entry>();
  private readonly lastInOrder = new Map<string, Entry | undefined>();
  private readonly scheduled = new Map<string, Entry>();

  constructor(private readonly world: World) {
    const { host } = world;
    host.watchers.push({
      routed: (message) => {
        const entry = this.entries.get(payloadOf(message).id ?? '');
        // A job for a queue that is missing comes back to the relay.
        if (entry && (message.exchange !== '' || host.queues.has(message.routingKey)))
          this.arrived(entry, message.properties.messageId);
      },
    });
  }

  /** Gives the payload of a message that the caller adds to `tx` next. */
  async expect(tx: unknown, intent: Intent): Promise<Payload> {
    const entry: Entry = { ...intent, id: `out${this.entries.size + 1}`, fate: 'uncommitted' };
    this.entries.set(entry.id, entry);
    await query(tx, (transaction) => {
      this.world.trace.note('db', `tx${transaction.id} adds ${entry.id} ${JSON.stringify(intent)}`);
      transaction.record(() => this.committed(entry));
    });
    return { id: entry.id };
  }

  /** `cancel` has given `true` in `tx`. */
  cancelled(tx: unknown, scheduleId: string): Promise<void> {
    return query(tx, (transaction) =>
      transaction.record(() => {
        if (!this.scheduled.has(scheduleId))
          this.world.fail('sent if committed', `cancel gave true for ${scheduleId}, which was not scheduled`);
        // A failover can bring back a row that the relay has sent.
        return this.replace(scheduleId, undefined, !this.world.struck.has('database failover'));
      }),
    );
  }

  unfinished(): Unfinished | undefined {
    for (const { id, fate, messageId } of this.entries.values())
      if (fate === 'owed' && messageId === undefined)
        return { what: `${id} has committed, and is not sent`, subjects: [id] };
    return undefined;
  }

  private committed(entry: Entry): () => void {
    const { id, order, scheduleId } = entry;
    this.world.trace.note('db', `${id} has committed`);
    entry.fate = 'owed';
    if (order !== undefined) {
      entry.follows = this.lastInOrder.get(order);
      this.lastInOrder.set(order, entry);
    }
    const restore = scheduleId === undefined ? undefined : this.replace(scheduleId, entry, false);
    return () => {
      this.world.trace.note('db', `${id} is lost with its commit`);
      entry.fate = 'optional';
      if (order !== undefined) this.lastInOrder.set(order, entry.follows);
      restore?.();
    };
  }

  /** Withdraws the message with this name. If it is due, the relay may have taken it, unless `isCertain`. */
  private replace(scheduleId: string, next: Entry | undefined, isCertain: boolean): () => void {
    const { world, scheduled } = this;
    const earlier = scheduled.get(scheduleId);
    if (next) scheduled.set(scheduleId, next);
    else scheduled.delete(scheduleId);
    if (!earlier) return () => void scheduled.delete(scheduleId);
    const { id, fate, messageId, notBeforeMs = 0 } = earlier;
    earlier.fate = isCertain || notBeforeMs > world.clock.now() ? 'withdrawn' : 'optional';
    world.trace.note('db', `${id} is ${earlier.fate}`);
    if (earlier.fate === 'withdrawn' && messageId !== undefined)
      world.fail('sent if committed', `${id} was sent, and then cancelled`, id);
    return () => {
      earlier.fate = fate;
      scheduled.set(scheduleId, earlier);
    };
  }

  private arrived(entry: Entry, messageId: string = '(no id)'): void {
    const { world } = this;
    const { id, fate, follows, notBeforeMs = 0 } = entry;
    world.trace.note('broker', `takes ${id} as ${messageId}`);
    if (fate === 'uncommitted' || fate === 'withdrawn')
      world.fail('sent if committed', `${id} reached the broker, and is ${fate}`, id);
    if ((entry.messageId ??= messageId) !== messageId)
      world.fail('sent if committed', `${id} was sent as ${entry.messageId} and as ${messageId}`, id);
    if (follows && follows.messageId === undefined)
      world.fail('outbox order', `${id} reached the broker before ${follows.id}`, id, follows.id);
    const earlyMs = notBeforeMs - world.clock.now();
    if (earlyMs > 0) world.fail('never early', `${id} reached the broker ${earlyMs} ms early`, id);
  }
}
