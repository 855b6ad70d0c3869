import { AsyncResource } from 'node:async_hooks';
import type { MessageHeaders } from '../../messages/message.js';
import { type Clock, MAX_DELAY_MS, type Timer } from '../../primitives/clock.js';
import { RabbitError } from '../../primitives/errors.js';
import {
  duration,
  fields,
  flag,
  listOf,
  name,
  oneOf,
  type OptionParser,
} from '../../primitives/option-parser.js';
import { transmitTable } from './wire.js';

export interface TestBrokerOptions {
  /**
   * With `real`, the default, delays pass by themselves and can also be skipped. With `frozen` they pass only
   * through `skipDelays` and `advance`, so that a slow machine cannot change what a test sees.
   */
  delays?: 'real' | 'frozen';
  /** How long `idle` and all that includes it may wait. Default 4000. */
  idleTimeoutMs?: number;
  /** Queue, exchange and consumer arguments that are not modelled, and that should be accepted with no effect. */
  ignoreArguments?: readonly string[];
  /** Puts all named connections on one virtual host. By default each has its own. */
  shareVhost?: boolean;
}

export const testBrokerOptionsParser: OptionParser<TestBrokerOptions> = fields<TestBrokerOptions>({
  delays: oneOf('real', 'frozen'),
  idleTimeoutMs: duration(1),
  ignoreArguments: listOf(name),
  shareVhost: flag,
});

/** What all the parts of one in-memory broker share. */
export class BrokerContext {
  readonly taskQueue: TaskQueue;
  readonly time: BrokerTime;
  /** Kept as well as thrown, since a handler or a retry may swallow the throw. */
  readonly unmodelledUses: RabbitError[] = [];

  constructor(
    readonly clock: Clock,
    private readonly options: TestBrokerOptions,
  ) {
    this.taskQueue = new TaskQueue(clock);
    this.time = new BrokerTime(clock, this.taskQueue, options.delays === 'frozen');
  }

  unmodelled(feature: string, remedy: string = 'test that against RabbitMQ'): RabbitError {
    const error = new RabbitError('CONFIG', `The in-memory broker does not model ${feature}; ${remedy}`);
    if (!this.unmodelledUses.some(({ message }) => message === error.message))
      this.unmodelledUses.push(error);
    return error;
  }

  /** The arguments that have an effect. Throws for one whose effect is not modelled. */
  readArguments(
    given: MessageHeaders | undefined,
    modelled: readonly string[],
    what: string,
  ): MessageHeaders {
    const entries = Object.entries(transmitTable(given ?? {})).filter(
      ([key]) => !this.options.ignoreArguments?.includes(key),
    );
    const unknown = entries.find(([key]) => key.startsWith('x-') && !modelled.includes(key))?.[0];
    if (unknown === undefined) return Object.fromEntries(entries.filter(([key]) => modelled.includes(key)));
    throw this.unmodelled(
      `the argument "${unknown}" of ${what}`,
      "test that against RabbitMQ, or list it in the TestBroker's ignoreArguments",
    );
  }
}

/** Stands in for the network: tasks run in order, on a later turn, and outside their sender's async context. */
class TaskQueue {
  private readonly scope = new AsyncResource('nestjs-warren');
  private readonly tasks: (() => void)[] = [];

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.tasks.length === 0;
  }

  post(task: () => void): void {
    if (this.tasks.push(task) === 1) this.scope.runInAsyncScope(() => this.clock.soon(() => this.run()));
  }

  /** Resolves once all that was posted before has run. */
  turn(): Promise<void> {
    return new Promise((resolve) => this.post(resolve));
  }

  private run(): void {
    for (const task of this.tasks.splice(0)) task();
  }
}

interface Alarm {
  readonly dueAt: number;
  /** When the delays that the alarm stands for are all over. The expiry of a message that nobody wants is no delay. */
  readonly delayEnd: (() => number | undefined) | undefined;
  readonly ring: () => void;
}

/** The broker's time, in milliseconds. A test can move it ahead of the clock, and frozen time moves in no other way. */
export class BrokerTime {
  private readonly alarms: Alarm[] = [];
  private readonly startedAt: number;
  private skippedMs: number = 0;
  private timer: Timer | undefined;
  private isHeld: boolean = false;
  /** Set while delays are being skipped, to the calls that wait for the end of that. */
  private putOff: (() => void)[] | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly taskQueue: TaskQueue,
    private readonly isFrozen: boolean,
  ) {
    this.startedAt = clock.elapsed();
  }

  get now(): number {
    return this.skippedMs + (this.isFrozen ? 0 : this.clock.elapsed() - this.startedAt);
  }

  get nextAlarmAt(): number | undefined {
    return this.alarms[0]?.dueAt;
  }

  get lastDelayAt(): number | undefined {
    const ends = this.alarms.flatMap(({ delayEnd }) => delayEnd?.() ?? []);
    return ends.length === 0 ? undefined : ends.reduce((a, b) => Math.max(a, b));
  }

  /** Sets an alarm, and returns the function that cancels the alarm. */
  at(dueAt: number, call: () => void, delayEnd?: Alarm['delayEnd']): () => void {
    let isCancelled = false;
    const alarm = { dueAt, delayEnd, ring: () => (isCancelled ? undefined : call()) };
    this.alarms.splice(this.alarms.findLastIndex((other) => other.dueAt <= dueAt) + 1, 0, alarm);
    this.ringDue();
    return () => {
      isCancelled = true;
      const index = this.alarms.indexOf(alarm);
      if (index >= 0) this.alarms.splice(index, 1);
      if (index === 0) this.ringDue();
    };
  }

  jumpTo(time: number): void {
    if (this.isFrozen) this.skippedMs = Math.max(time, this.skippedMs);
    else this.skippedMs += Math.max(time - this.now, 0);
    this.ringDue();
  }

  /** Runs `skip`, and keeps the calls of `afterSkipping` back until it has ended. Gives whether there were any. */
  async skipping(skip: () => Promise<void>): Promise<boolean> {
    const putOff = (this.putOff ??= []);
    try {
      await skip();
      return putOff.length > 0;
    } finally {
      this.putOff = undefined;
      for (const call of putOff.splice(0)) this.taskQueue.post(call);
    }
  }

  afterSkipping(call: () => void): void {
    if (this.putOff) this.putOff.push(call);
    else call();
  }

  /** Whether a pending alarm keeps the process alive, as an open socket would. */
  hold(isHeld: boolean): void {
    this.isHeld = isHeld;
    this.ringDue();
  }

  private ringDue(): void {
    const { alarms, now } = this;
    while (alarms[0] && alarms[0].dueAt <= now) this.taskQueue.post((alarms.shift() as Alarm).ring);
    this.timer?.cancel();
    if (!alarms[0] || this.isFrozen) return;
    this.timer = this.clock.after(Math.min(Math.ceil(alarms[0].dueAt - now), MAX_DELAY_MS), () =>
      this.ringDue(),
    );
    if (!this.isHeld) this.timer.unref();
  }
}
