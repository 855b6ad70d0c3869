import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import { waitDelayOf, waitTargetOf } from '../../broker/topology/side-queues.js';
import { Header, type IncomingMessage } from '../../messages/message.js';
import { headerOf } from '../../messages/received-properties.js';
import { MAX_DELAY_MS } from '../../primitives/clock.js';
import { hasCode, ignore } from '../../primitives/errors.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { HeldMessages } from './held-messages.js';

const MAX_STOP_MS = 2000;

/** Runs a `WaitMover` for each wait queue, for as long as that queue is known to hold messages. */
export class WaitMovers {
  private readonly running = new Map<string, { readonly mover: WaitMover; readonly done: Promise<void> }>();
  private readonly stopped = new AbortController();

  constructor(private readonly deps: ConsumingDeps) {
    deps.topology.keeper.waiting$.subscribe(({ queue, found }) => this.expect(queue, found));
    deps.connection.changes$.subscribe((change) => change === 'closed' && this.stopped.abort());
  }

  /** Waits briefly for the sends under way. All else goes back to the wait queues. */
  async stop(): Promise<void> {
    this.stopped.abort();
    const ended = Promise.all([...this.running.values()].map(({ done }) => done));
    await this.deps.clock.within<unknown>(ended, MAX_STOP_MS, ignore);
  }

  private expect(wait: QueueDeclaration, found: number | undefined): void {
    if (this.stopped.signal.aborted) return;
    const known = this.running.get(wait.key)?.mover;
    const mover = known ?? new WaitMover(wait, this.deps);
    mover.expect(found);
    if (!known) this.running.set(wait.key, { mover, done: this.run(wait.key, mover) });
  }

  private async run(key: string, mover: WaitMover): Promise<void> {
    const { signal } = this.stopped;
    do await mover.run(signal);
    while (mover.hasWork && !signal.aborted);
    this.running.delete(key);
  }
}

/** A time during which messages fall due, in epoch milliseconds. */
interface Period {
  readonly from: number;
  to: number;
  count: number;
}

/** The work queue was full at this depth. Without a lower one, the next try is at `tryAt`. */
interface FullQueue {
  readonly depth: number;
  readonly pauseMs: number;
  readonly tryAt: number;
}

/** How long before its due time a message is taken. */
const LEAD_MS = 3000;
/** A return counts towards a policy's delivery limit, so a message that was taken too soon is held for up to this long. */
const MAX_HOLD_MS = 600_000;
const JUST_DUE_MS = 250;
const MIN_POLL_MS = 20;
const MAX_POLL_MS = 250;
/** This many messages may fill an empty queue between two looks at it. Fewer fit in a consumer's prefetch. */
const BURST = 10;
const MAX_TAKES_IN_A_ROW = 100;
const FIRST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 30_000;

/**
 * When a full `reject-publish` queue refuses a message from a wait queue, the broker tries again only after three
 * minutes, and no client can reach the message meanwhile. Nor can a client see a queue's limit. So whenever the work
 * queue has a backlog, or a burst is about to give it one, a mover takes messages just before they are due, and sends them
 * on itself until they are accepted. Whatever it does not take, or gives back, the broker moves as usual.
 */
class WaitMover {
  private readonly periods: Period[] = [];
  private held: HeldMessages | undefined;
  private full: FullQueue | undefined;
  /** The wait queue has nothing to take before this time. */
  private takeAt: number = 0;
  /** After a failure, nothing is taken before this time. */
  private retryAt: number = 0;
  /** The last step left messages that are nearly due. */
  private isBehind: boolean = false;

  constructor(
    private readonly wait: QueueDeclaration,
    private readonly deps: ConsumingDeps,
  ) {}

  get hasWork(): boolean {
    return this.periods.length > 0 || this.held !== undefined;
  }

  private get isBurst(): boolean {
    return (this.periods[0]?.count ?? 0) >= BURST;
  }

  /** A consumer gets every message, however far off its time is. */
  private get mayConsume(): boolean {
    return waitDelayOf(this.wait) <= MAX_HOLD_MS;
  }

  /** A short wait needs several looks before it ends. */
  private get pollMs(): number {
    return Math.min(Math.max(waitDelayOf(this.wait) / 8, MIN_POLL_MS), MAX_POLL_MS);
  }

  /** A message of this process has just entered the wait queue, or `found` of others have at unknown times. */
  expect(found: number | undefined): void {
    const now = this.deps.clock.now();
    const to = now + waitDelayOf(this.wait);
    const last = this.periods.at(-1);
    if (found !== undefined) {
      if (to - now <= MAX_HOLD_MS) this.periods.splice(0, Infinity, { from: now, to, count: found });
    } else if (last && to - last.to < LEAD_MS) {
      last.to = to;
      last.count++;
    } else this.periods.push({ from: to, to, count: 1 });
  }

  /** Runs until no more messages are expected, or until `stopped` aborts. Never rejects. */
  async run(stopped: AbortSignal): Promise<void> {
    while (this.hasWork && !stopped.aborted) {
      try {
        await this.step();
      } catch (error) {
        await this.release();
        this.retryAt = hasCode(error, 'ACCESS_REFUSED') ? Infinity : this.deps.clock.now() + LEAD_MS;
      }
      const pauseMs = Math.min(Math.max(this.nextStepAt() - this.deps.clock.now(), 0), MAX_DELAY_MS);
      if (this.hasWork) await this.deps.clock.sleep(pauseMs, stopped);
    }
    await this.release();
  }

  private async step(): Promise<void> {
    const now = this.deps.clock.now();
    this.isBehind = false;
    while (this.periods[0] && this.periods[0].to < now) this.periods.shift();
    if (this.held?.channel.isOpen === false) await this.release();
    const isNear = this.periods[0] !== undefined && this.periods[0].from - LEAD_MS <= now;
    const isDue = this.retryAt <= now && (this.takeAt <= now || (this.isBurst && this.mayConsume));
    const mayTake = isNear && isDue && this.held?.hasRoom !== false;
    // During an alarm the broker can still move messages, and no client can.
    if (!this.deps.readiness.isOpen) return this.release();
    const depth = (mayTake && !this.isBurst) || this.full ? await this.workQueueDepth() : 0;
    if (mayTake && (this.isBurst || depth > 0)) await this.take();
    const { held, full } = this;
    if (!held) return;
    const isWorthTrying = !full || depth === 0 || depth < full.depth || full.tryAt <= now;
    if (isWorthTrying && held.nextDueAt <= this.deps.clock.now()) await this.sendDue(held);
    if (held.nextDueAt === Infinity && !isNear) await this.release();
  }

  private nextStepAt(): number {
    const poll = this.deps.clock.now() + this.pollMs;
    if (!this.held) return Math.max(poll, (this.periods[0]?.from ?? 0) - LEAD_MS);
    return Math.min(this.isBehind ? 0 : poll, this.full ? poll : this.held.nextDueAt);
  }

  private async take(): Promise<void> {
    const { connection, clock } = this.deps;
    const held = (this.held ??= new HeldMessages(
      await connection.openChannel('plain'),
      this.wait,
      this.deps,
    ));
    for (let taken = 0; taken < MAX_TAKES_IN_A_ROW; taken++) {
      if (held.isConsuming || (this.isBurst && this.mayConsume))
        return held.consume((message) => this.safeDueTimeOf(message));
      const message = held.hasRoom ? await held.channel.get(this.wait.spec.name) : undefined;
      if (!message) return;
      const now = clock.now();
      const dueAt = dueTimeOf(message);
      if (dueAt > now && dueAt <= now + MAX_HOLD_MS) held.add(message, dueAt);
      else held.channel.reject(message.deliveryTag, true);
      if (dueAt > now && dueAt <= now + LEAD_MS) continue;
      // A copy by an earlier release has no time, or that of its last wait. It is gone after one whole delay.
      const pauseMs = dueAt > now - JUST_DUE_MS ? this.pollMs : waitDelayOf(this.wait);
      this.takeAt = dueAt > now ? dueAt - LEAD_MS : now + pauseMs;
      return;
    }
    this.isBehind = true;
  }

  /** A time that has passed may be that of an earlier wait, and a whole delay from now is never early. */
  private safeDueTimeOf(message: IncomingMessage): number {
    const [now, dueAt] = [this.deps.clock.now(), dueTimeOf(message)];
    const latest = now + waitDelayOf(this.wait);
    return dueAt > now ? Math.min(dueAt, latest) : latest;
  }

  private async sendDue(held: HeldMessages): Promise<void> {
    if (!(await held.sendDue())) return void (this.full = undefined);
    // Each try may put a copy in the queue's dead-letter exchange, so tries with no sign of room become rare.
    const pauseMs = this.full ? Math.min(2 * this.full.pauseMs, LONGEST_PAUSE_MS) : FIRST_PAUSE_MS;
    this.full = { depth: await this.workQueueDepth(), pauseMs, tryAt: this.deps.clock.now() + pauseMs };
  }

  private async workQueueDepth(): Promise<number> {
    return (await this.deps.topology.checkQueue(waitTargetOf(this.wait))).messageCount;
  }

  private async release(): Promise<void> {
    const { held } = this;
    this.held = this.full = undefined;
    await held?.release();
  }
}

/** Gives `NaN` for a message that states none. */
function dueTimeOf({ properties }: IncomingMessage): number {
  return Date.parse(String(headerOf(properties, Header.dueTime)));
}
