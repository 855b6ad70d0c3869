import { AsyncResource } from 'node:async_hooks';
import type { RunningWork } from '../../messages/ids.js';
import type { AttemptInstrumentation } from '../../messages/instrumentation.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome, uncalledOutcome } from '../../messages/outcome.js';
import { isThenable } from '../../primitives/async.js';
import { Cancellation } from '../../primitives/cancellation.js';
import type { Deadline } from '../../primitives/deadlines.js';
import { RabbitError } from '../../primitives/errors.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { Delivery, DeliveryRunner } from '../channel/delivery.js';
import type { Reservation } from '../channel/reservation.js';
import {
  type HandlerCall,
  type HandlerWrapper,
  type Invoke,
  wrapHandler,
} from '../handlers/handler-wrappers.js';
import { type Failure, failureOf, type Handler } from '../handlers/handler.js';
import { eachSettled, isValues, lastOf } from '../handlers/values.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';
import { spendReservations } from './reservations.js';

export interface AttemptEvents {
  /** Exactly one of these three is called. */
  succeeded(attempt: Attempt, value: unknown): void;
  failed(attempt: Attempt, failure: Failure): void;
  interrupted(attempt: Attempt): void;
  /** The user's code has really ended, which may be long after a timeout. */
  returned(attempt: Attempt): void;
}

/** One call of a handler inside its wrappers, with its deadline and its signal. */
export class Attempt implements DeliveryRunner, HandlerCall {
  readonly startedAt: number;
  readonly payloads: readonly unknown[];
  readonly contexts: MessageContext[];
  readonly payload: unknown;
  readonly ctx: unknown;
  readonly delivery: Delivery;
  instrumentation: AttemptInstrumentation | undefined;
  /** Set before the start, for every attempt of a handler whose stages reserve. */
  reservations: Reservation[] | undefined;
  private isOver: boolean = false;
  private deadline: Deadline | undefined;
  private madeCancellation: Cancellation | undefined;

  /** `scope` is the clean async context in which the attempt is started. */
  constructor(
    private readonly handler: Handler,
    readonly deliveries: readonly [Delivery, ...Delivery[]],
    private readonly timeoutMs: number,
    private scope: AsyncResource,
    private readonly deps: ConsumingDeps,
    private readonly events: AttemptEvents,
  ) {
    this.startedAt = deps.clock.elapsed();
    this.payloads = deliveries.map((delivery) => delivery.takePayload());
    this.contexts = deliveries.map(
      (delivery) =>
        new DeliveryContext(delivery, deps.correlation, this, handler.resultPolicy.deadline?.(delivery)),
    );
    const { batch } = handler.settings;
    // A batch's handler gets copies, since it may sort or shorten its lists.
    this.payload = batch ? [...this.payloads] : this.payloads[0];
    this.ctx = batch ? [...this.contexts] : this.contexts[0];
    this.delivery = deliveries[0];
  }

  get signal(): AbortSignal {
    return this.cancellation.signal;
  }

  get cancellation(): Cancellation {
    return (this.madeCancellation ??= new Cancellation());
  }

  /** Like `signal.throwIfAborted()`, without the cost of making the signal. */
  throwIfAborted(): void {
    this.madeCancellation?.throwIfAborted();
  }

  start(): void {
    const { handler, deps } = this;
    deps.eventLoop.attemptStarted(this.startedAt);
    for (const delivery of this.deliveries) delivery.runner = this;
    (handler.wrapped ??= Attempt.wrap(handler, deps, this.reservations !== undefined))(this);
    if (!this.isOver && this.timeoutMs > 0) this.deadline = deps.deadlines.set(this.timeoutMs, this);
  }

  expire(): void {
    this.timeOut(`the handler did not end within ${this.timeoutMs} ms`);
  }

  timeOut(why: string): void {
    const error = new RabbitError('TIMEOUT', why);
    this.inScope(() => this.abort(error) && this.events.failed(this, { kind: 'timeout', error }));
  }

  interrupt(reason: Error, outcome?: 'ack'): void {
    this.inScope(() => {
      if (!this.abort(reason)) return;
      const outcomes = this.deliveries.map(() => outcome);
      this.instrumentation?.end(outcomes, outcome ? undefined : reason);
      this.events.interrupted(this);
    });
  }

  /**
   * Adds the connection's wrappers to the handler's own. This waits for the first attempt, because a provider's
   * constructor may subscribe before Nest has created the middleware and the telemetry.
   */
  private static wrap(handler: Handler, deps: ConsumingDeps, reserves: boolean): Invoke {
    const { instrumentations, correlation, middleware } = deps;
    const watcher = instrumentations.current;
    const { around } = middleware;
    const instrumentation: HandlerWrapper<Attempt> | undefined =
      watcher &&
      ((next) => (call) => {
        call.instrumentation = watcher.handling(handler, call.contexts, call.payloads);
        return call.instrumentation.around(() => next(call));
      });
    const attempt: HandlerWrapper<Attempt> = (next) => {
      const run = (call: Attempt): void => {
        handler.resultPolicy.started?.(call.delivery, call.contexts[0]!);
        if (around) call.runHooks(next);
        else call.run(next);
      };
      return (call) => correlation.current.run(call.current, run, call);
    };
    const hooks: HandlerWrapper<Attempt> | undefined =
      around &&
      ((next) => (call: Attempt) =>
        around({ handler: handler.name, payloads: call.payloads, contexts: call.contexts }, () =>
          call.work(next),
        ));
    const reservations = reserves ? spendReservations : undefined;
    const wrappers = { instrumentation, attempt, middleware: hooks, reservations, ...handler.wrappers };
    return wrapHandler(handler.invoke, wrappers);
  }

  private get current(): RunningWork | undefined {
    return this.handler.settings.batch ? { queue: this.delivery.queue } : this.contexts[0];
  }

  private run(invoke: Invoke<Attempt>): void {
    let result: unknown;
    try {
      result = invoke(this);
    } catch (error) {
      return this.reject(error);
    }
    if (isThenable(result)) this.follow(result, (value) => this.complete(value));
    else this.complete(result);
  }

  /** The handler's work also covers a batch's list of promises, an observable or an async iterable. */
  private remainingWork(result: unknown): Promise<unknown> | undefined {
    const { settings, resultPolicy } = this.handler;
    const each = settings.batch && eachSettled(result);
    if (each || this.isOver || !isValues(result)) return each;
    return lastOf(result, this.signal, this.deps.clock, resultPolicy.sinkFor?.(this.deliveries[0]));
  }

  private complete(result: unknown): void {
    const remaining = this.remainingWork(result);
    if (remaining) this.follow(remaining, (value) => this.resolve(value));
    else this.resolve(result);
  }

  private follow(pending: PromiseLike<unknown>, onValue: (value: unknown) => void): void {
    void Promise.resolve(pending).then(onValue, (error: unknown) => this.reject(error));
  }

  private resolve(value: unknown): void {
    const mistake = uncalledOutcome(value);
    if (mistake) return this.reject(mistake);
    if (this.end()) this.events.succeeded(this, value);
    this.events.returned(this);
  }

  private reject(error: unknown): void {
    if (error instanceof Outcome) return this.resolve(error);
    if (this.end()) this.events.failed(this, failureOf(error));
    this.events.returned(this);
  }

  /** The hooks may change the result, so it is judged after they end, but in the async context that they set up. */
  private runHooks(hooks: Invoke<Attempt>): void {
    void (hooks(this) as Promise<unknown>).then(
      (value) => this.inScope(() => this.resolve(value)),
      (error: unknown) => this.inScope(() => this.reject(error)),
    );
  }

  /** What the innermost hook's `next()` does. These are the steps of `run`, which takes them without a promise. */
  private work(invoke: Invoke<Attempt>): Promise<unknown> {
    const finalValue = (result: unknown): unknown => {
      const remaining = this.remainingWork(result);
      return remaining ? remaining.then(checkedResult, thrownOutcome) : checkedResult(result);
    };
    try {
      this.throwIfAborted();
      this.scope = new AsyncResource('nestjs-warren');
      const result = invoke(this);
      return isThenable(result)
        ? Promise.resolve(result).then(finalValue, thrownOutcome)
        : Promise.resolve(finalValue(result));
    } catch (error) {
      return error instanceof Outcome ? Promise.resolve(error) : Promise.reject(error);
    }
  }

  /** Timers and sockets are shared, so their own async context may be that of another message. */
  private inScope(step: () => unknown): void {
    this.scope.runInAsyncScope(() => this.deps.correlation.current.run(this.current, step));
  }

  /** Returns whether the attempt was still running. */
  private abort(reason: Error): boolean {
    if (!this.end()) return false;
    this.cancellation.abort(reason);
    return true;
  }

  private end(): boolean {
    if (this.isOver) return false;
    this.isOver = true;
    this.deadline?.cancel();
    this.deps.eventLoop.attemptEnded();
    // An attempt that has not reached its handler counts too.
    if (this.reservations) for (const reservation of this.reservations.splice(0)) reservation.spend();
    for (const delivery of this.deliveries) delivery.runner = undefined;
    return true;
  }
}

function checkedResult(value: unknown): unknown {
  const mistake = uncalledOutcome(value);
  if (mistake) throw mistake;
  return value;
}

/** To a hook, an outcome that the handler threw looks the same as one that it returned. */
function thrownOutcome(error: unknown): Outcome {
  if (error instanceof Outcome) return error;
  throw error;
}
