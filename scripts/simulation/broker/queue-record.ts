import type { WireMessage } from '../../../lib/messages/message.js';
import type { Lease, Queue } from '../../../lib/testing/memory/queues.js';
import type { Trace } from '../trace.js';
import type { Link } from './link.js';

/** One message in one queue. A retry or a resend makes another copy with the same id. */
export interface Copy {
  readonly id: string;
  readonly message: WireMessage;
  /** Rises in the order of arrival. */
  readonly serial: number;
  deliveries: number;
  /** The connection that has it unsettled. */
  holder: Link | undefined;
}

export const idOf = ({ properties }: WireMessage): string => properties.messageId ?? '(no id)';

/** What the checks know of one queue, and no client can see: who holds which message, and who consumes. */
export class QueueRecord {
  readonly held = new Set<Copy>();
  readonly consumers: Link[] = [];
  /** Dead letters that their target has refused. The queue keeps them, and offers them again. */
  readonly undelivered = new Set<WireMessage>();
  private arrivals: number = 0;
  /** A message keeps its body's buffer for as long as it is in one queue. */
  private readonly copies = new Map<Buffer, Copy>();

  constructor(
    readonly queue: Queue,
    private readonly trace: Trace,
    /** When the queue was last used, as `expires` counts it. */
    public usedAt: number,
  ) {}

  /** The ready and the unsettled ones. */
  get contents(): Copy[] {
    return [...this.held, ...this.queue.ready.map(({ message }) => this.copies.get(message.body)!)];
  }

  /** Of all that would go with the queue. */
  get ids(): string[] {
    return [...this.contents.map(({ id }) => id), ...[...this.undelivered].map(idOf)];
  }

  arriving(message: WireMessage): Copy {
    const copy = { id: idOf(message), message, serial: this.arrivals++, deliveries: 0, holder: undefined };
    this.copies.set(message.body, copy);
    return copy;
  }

  /** Gives the lease that reports its settlement here. */
  lent(lease: Lease, holder: Link): Lease {
    const { trace, queue } = this;
    const copy = this.copies.get(lease.message.body)!;
    copy.holder = holder;
    this.held.add(copy);
    trace.note(
      'broker',
      `gives ${copy.id} of ${queue.name} to ${holder.instance.name}, delivery ${++copy.deliveries}`,
    );
    const settle: Lease['settle'] = (how) => {
      trace.note('broker', `${how}s ${copy.id} of ${queue.name} for ${holder.instance.name}`);
      copy.holder = undefined;
      this.held.delete(copy);
      lease.settle(how);
    };
    return { ...lease, settle };
  }
}
