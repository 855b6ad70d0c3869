import type { AttemptInstrumentation, Instrumentation, WatchedHandler } from '../messages/instrumentation.js';
import { ignore, RabbitError } from '../primitives/errors.js';
import type { Runtime } from '../runtime/runtime.js';
import { type SkippingClock, UnfakedClock } from './clocks.js';
import type { BrokerContext } from './memory/broker-context.js';

/** Under the 5 s of Jest and vitest, so that the reason is seen before their own timeout. */
const DEFAULT_IDLE_TIMEOUT_MS = 4000;
/** A longer gap between two looks is a stall of the process, which is not held against the app. */
const MAX_GAP_MS = 100;
const QUIET_TURNS = 3;
/**
 * How long a late message waits for busy apps: in all, and while no message moves. After `spins` such turns, each lasts
 * a millisecond. Turns, unlike time, are the same on a slow machine.
 */
const PATIENCE = { turns: 10_000, stillTurns: 500, spins: 20 };

/** Waits until the connections on the in-memory broker have nothing left to do. */
export class Activity implements Instrumentation {
  readonly runtimes = new Set<Runtime>();
  /** Set while faults are injected. */
  faults: { readonly isHolding: boolean; readonly report: string } | undefined;
  private readonly running = new Set<{ readonly name: string }>();
  /** The test itself waits in real time, whichever clock the broker and the apps run on. */
  private readonly realTime = new UnfakedClock();

  constructor(
    private readonly context: BrokerContext,
    private readonly clock: SkippingClock,
    private readonly idleTimeoutMs: number = DEFAULT_IDLE_TIMEOUT_MS,
  ) {}

  /** What is under way, as a clause, or `undefined` when nothing will happen until a delay ends. */
  private get busyReason(): string | undefined {
    const [run] = this.running;
    if (run) return `${run.name} is still running`;
    // Behind a message that waits in place, others wait for its slot or its key.
    const { delayedQueues } = this.clock;
    for (const runtime of this.runtimes) {
      const reason = busyReasonOf(runtime, delayedQueues);
      if (reason) return reason;
    }
    return this.context.taskQueue.isEmpty ? undefined : 'messages are still moving';
  }

  watch(runtime: Runtime): void {
    this.runtimes.add(runtime);
    runtime.monitor.notices$.subscribe({ complete: () => this.runtimes.delete(runtime) });
    runtime.extend({ instrumentation: this });
  }

  sending(): () => void {
    return ignore;
  }

  handling({ name }: WatchedHandler): AttemptInstrumentation {
    const run = { name };
    this.running.add(run);
    return { around: (call) => call(), end: () => void this.running.delete(run) };
  }

  async idle(): Promise<void> {
    do await this.untilQuiet();
    while ((await this.flushExtensions()) || this.faults?.isHolding);
  }

  /** Waits until only late messages are left. Resolves with `false` when the apps stay busy for too long. */
  async untilCalm(): Promise<boolean> {
    for (let [quiet, turns, stillTurns] = [0, 0, 0]; turns < PATIENCE.turns; turns++) {
      await this.nextTurn(quiet === 0 && stillTurns > PATIENCE.spins);
      stillTurns = this.context.taskQueue.isEmpty ? stillTurns + 1 : 0;
      if (stillTurns > PATIENCE.stillTurns) break;
      quiet = this.busyReason === undefined ? quiet + 1 : 0;
      if (quiet < QUIET_TURNS) continue;
      // A database that does not answer is for `idle` to report.
      const flushed = this.flushExtensions().catch(() => false);
      const hadWork = await this.realTime.within(flushed, this.idleTimeoutMs, () => false);
      if (!hadWork && this.busyReason === undefined) return true;
      quiet = 0;
    }
    return false;
  }

  /** After a long wait, this sleeps in place of spinning, unless messages are moving. */
  private nextTurn(hasWaitedLong: boolean): Promise<void> {
    return new Promise((resolve) =>
      hasWaitedLong && this.context.taskQueue.isEmpty
        ? this.realTime.after(1, resolve)
        : this.realTime.soon(resolve),
    );
  }

  /** Lets the entry points do what is due, such as relaying an outbox. Resolves with whether any had work. */
  private async flushExtensions(): Promise<boolean> {
    const hadWork = await Promise.all([...this.runtimes].map(flush));
    return hadWork.includes(true);
  }

  private async untilQuiet(): Promise<void> {
    const { unmodelledUses } = this.context;
    // Several turns, since the app's promises carry work from one visible step to the next.
    for (let quiet = 0, waitedMs = 0; quiet < QUIET_TURNS;) {
      const since = this.realTime.elapsed();
      await this.nextTurn(quiet === 0 && waitedMs > 10);
      waitedMs += Math.min(this.realTime.elapsed() - since, MAX_GAP_MS);
      const [unmodelled] = unmodelledUses.splice(0);
      if (unmodelled) throw unmodelled;
      const busyReason = this.busyReason ?? (this.faults?.isHolding ? 'a message is late' : undefined);
      quiet = busyReason === undefined ? quiet + 1 : 0;
      if (busyReason !== undefined && waitedMs > this.idleTimeoutMs)
        throw new RabbitError(
          'TIMEOUT',
          `The app was not idle within idleTimeoutMs (${this.idleTimeoutMs}): ${busyReason}${this.faults?.report ?? ''}`,
        );
    }
  }

  /** One alarm at a time, so that what each sets off happens in its order. */
  async passUntil(end: number): Promise<void> {
    const { time } = this.context;
    do {
      time.jumpTo(Math.min(time.nextAlarmAt ?? end, end));
      await this.idle();
    } while (time.now < end);
  }
}

/** The unsettled messages of `delayedQueues` do not count. */
function busyReasonOf(
  { connections, senders, registry }: Runtime,
  delayedQueues: ReadonlySet<string>,
): string | undefined {
  const [consuming, publishing] = connections;
  if (publishing.raw && senders.some(({ unfinished }) => unfinished.count > 0))
    return 'a publish or a transaction has not ended';
  for (const subscription of registry.all) {
    if (subscription.isHeldOff) continue;
    const { queue, state, error } = subscription.status();
    if (state === 'down' && consuming.raw && consuming.recovery)
      return `queue "${queue}" has no consumer: ${error}`;
    if (subscription.inFlight > 0 && !delayedQueues.has(queue))
      return `a message of queue "${queue}" is not settled`;
  }
  return undefined;
}

async function flush({ extensions, registry }: Runtime): Promise<boolean> {
  const hadWork = await Promise.all(extensions.flatMap((extension) => extension.flush?.() ?? []));
  return (await registry.takeOverVacantQueues()) || hadWork.includes(true);
}
