import { DEFERRED_QUEUES, deferredIndexOf } from '../../broker/topology/side-queues.js';
import type { MessageContext } from '../../messages/message.js';
import { Fifo } from '../../primitives/fifo.js';
import { satisfying } from '../../primitives/option-parser.js';
import type { Delivery } from '../channel/delivery.js';
import type { QueueDraft, QueueTraits } from '../handlers/handler.js';
import type { OptionRules, StageOptions } from '../handlers/stage-options.js';
import type { AttachedConsumer, ConsumerStatus, Stage, StageHost } from '../pipeline/stage.js';
import { BacklogSorter, type WorkLine } from './backlog-sorter.js';
import { DeferredQueues } from './deferred-queues.js';
import { MAX_OUTAGE_HOLD_MS } from './hold-limit.js';

declare module '../handlers/stage-options.js' {
  interface StageOptions<Payload> {
    /**
     * One key's backlog does not hold up the other keys. While the backlog would take more than five seconds, a busy
     * key's messages move to the queues `<queue>.deferred.<n>`, which take turns with the work queue. The function is
     * called only then. Messages for which it gives `undefined` or throws share one key.
     *
     * Deferred queues are still drained once the option is removed. Where `declare` is `'check'` or `'off'`, that
     * takes `false`.
     *
     * In each instance, a key's first four messages stay, its next 16 go to `.deferred.0`, and the rest to one of
     * seven queues that keys may share. `prefetch` applies to each queue. A moved message keeps its id, route, headers
     * and attempts, but its expiry starts again. Retries, parking, dead letters and `ctx.queue` use the work queue.
     */
    fairBy?: ((payload: Payload, ctx: MessageContext) => string | number | undefined) | false;
  }
  interface StageRules {
    fairTurns: typeof FairTurns.options;
  }
}

class Waiting {
  constructor(
    readonly delivery: Delivery,
    readonly since: number,
    readonly isSorted: boolean,
  ) {}
}

const ORDER_CLASH = 'fairBy changes the order of messages, so it cannot go with orderBy; remove one of them';
const BATCH_CLASH = 'fairBy gives turns to single messages, so it cannot go with batch; remove one of them';

/** Gives each free slot to the next of the work queue and its deferred queues that has a delivery waiting. */
export class FairTurns implements Stage, WorkLine {
  static readonly options = {
    fairBy: {
      parse: satisfying<NonNullable<StageOptions['fairBy']>>(
        'a function or false',
        (value) => value === false || typeof value === 'function',
      ),
      per: 'handler',
      takenBy: ['consumer', 'event', 'stream'],
      refuses: { orderBy: ORDER_CLASH, batch: BATCH_CLASH },
    },
  } as const satisfies OptionRules;

  static plan(draft: QueueDraft): Partial<QueueTraits> | undefined {
    if (draft.handlers.every(({ settings }) => !settings.fairBy)) return undefined;
    draft.problem(whyNotFair(draft));
    return { defers: true };
  }

  static for(host: StageHost): Stage | undefined {
    return host.plan.defers && !host.isPulled ? new FairTurns(host) : undefined;
  }

  private readonly queues: DeferredQueues;
  private readonly sorter: BacklogSorter;
  private readonly workLine = new Fifo<Waiting>();
  /** One line for each deferred queue, and then the work queue's. */
  private readonly lines = [
    ...Array.from({ length: DEFERRED_QUEUES }, () => new Fifo<Waiting>()),
    this.workLine,
  ];
  private lined: number = 0;
  private turn: number = 0;

  private constructor(private readonly host: StageHost) {
    this.queues = new DeferredQueues(host);
    this.sorter = new BacklogSorter(host, this.queues, this);
    host.limiter.refill = () => this.passNext();
  }

  get waiting(): number {
    return this.workLine.size;
  }

  screen(delivery: Delivery): boolean {
    const index = deferredIndexOf(delivery.queue, delivery.message.routingKey);
    if (index === undefined && this.sorter.takes(delivery)) return true;
    if (!this.host.limiter.isFull) return false;
    this.join(index === undefined ? this.workLine : this.lines[index]!, delivery, false);
    return true;
  }

  stay(delivery: Delivery): void {
    if (!delivery.isHeld) return;
    if (this.host.limiter.isFull && !delivery.consumerChannel.isEnding)
      this.join(this.workLine, delivery, true);
    else this.host.passOn(delivery, this);
  }

  takeUnsorted(): Delivery[] {
    return this.takeFrom(this.workLine, ({ isSorted }) => !isSorted);
  }

  status(): Partial<ConsumerStatus> {
    const error = this.queues.refusal ?? this.sorter.refusal;
    if (error !== undefined) return { fairTurns: { state: 'off', error } };
    return { fairTurns: { state: this.sorter.isDeferring ? 'deferring' : 'ready' } };
  }

  attached(consumer: AttachedConsumer): void {
    this.queues.attached(consumer);
    this.sorter.attached(consumer);
  }

  flush(): void {
    for (const line of this.lines)
      for (const delivery of this.takeFrom(line, (one) => one.delivery.consumerChannel.isEnding))
        this.host.settlement.returnToBroker(delivery);
  }

  disposed(): void {
    this.queues.disposed();
  }

  private join(line: Fifo<Waiting>, delivery: Delivery, isSorted: boolean): void {
    line.push(new Waiting(delivery, this.host.deps.clock.elapsed(), isSorted));
    this.lined++;
  }

  private takeFrom(line: Fifo<Waiting>, isWanted: (waiting: Waiting) => boolean): Delivery[] {
    const taken: Delivery[] = [];
    for (const waiting of line.takeAll())
      if (isWanted(waiting)) taken.push(waiting.delivery);
      else line.push(waiting);
    this.lined -= taken.length;
    return taken;
  }

  private passNext(): boolean {
    if (this.lined === 0) return false;
    const { lines, host } = this;
    const isShared = this.lined > this.workLine.size;
    do this.turn = (this.turn + 1) % lines.length;
    while (lines[this.turn]!.size === 0);
    const { delivery, since } = lines[this.turn]!.shift()!;
    this.lined--;
    // Each queue has a prefetch of its own, so slow handlers could hold a delivery until the broker's consumer timeout.
    if (isShared && host.deps.clock.elapsed() - since > MAX_OUTAGE_HOLD_MS)
      queueMicrotask(() => (delivery.consumerChannel.isEnding ? undefined : host.consumer?.reattach()));
    host.passOn(delivery, this);
    return true;
  }
}

function whyNotFair({ handlers, queueKind, spec }: QueueDraft): string | undefined {
  const table = spec.arguments;
  if (queueKind !== 'work')
    return `fairBy moves messages by copies, which a ${queueKind} queue does not take; use a work queue, or remove fairBy`;
  if (handlers.some(({ settings }) => settings.orderBy)) return ORDER_CLASH;
  if (handlers.some(({ settings }) => settings.batch)) return BATCH_CLASH;
  if (table['x-single-active-consumer'] === true)
    return 'fairBy changes the order of messages, and all instances take its deferred ones; remove fairBy or singleActiveConsumer';
  if (spec.exclusive || spec.autoDelete || table['x-expires'] !== undefined)
    return `the deferred queues of fairBy would outlive queue "${spec.name}"; remove exclusive, autoDelete and x-expires`;
  if (table['x-max-length'] !== undefined || table['x-max-length-bytes'] !== undefined)
    return `fairBy moves a backlog out of queue "${spec.name}", whose length limit would then not hold; remove one of them`;
  return undefined;
}
