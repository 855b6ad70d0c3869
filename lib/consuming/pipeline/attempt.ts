import type { RunningWork } from '../../message/correlation.js';
import type { Deadline } from '../../async/deadlines.js';
import { DeniedError, RabbitError, UnreadableError } from '../../message/errors.js';
import { leave } from '../../collections/fifo.js';
import type { MessageContext } from '../../message/message.js';
import { Outcome, uncalledOutcome } from '../../message/outcome.js';
import type { AttemptInstrumentation } from '../../message/instrumentation.js';
import { isThenable } from '../../async/waiting.js';
import { eachSettled } from '../handlers/batch-results.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { Delivery } from '../channel/delivery.js';
import type { Failure, Handler } from '../handlers/handler.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { isValues, lastOf } from '../handlers/values.js';

export interface AttemptEvents {
  /** At most one of these two is called, and neither after `abort`. */
  succeeded(run: Attempt, value: unknown): void;
  failed(run: Attempt, failure: Failure): void;
  /** The user's code has really ended, which may be long after a timeout. */
  returned(): void;
}

/** One call of a handler, with its deadline and its signal. */
export class Attempt {
  readonly contexts: MessageContext[];
  instrumentation: AttemptInstrumentation | undefined;
  private isOver: boolean = false;
  private deadline: Deadline | undefined;
  private controller: AbortController | undefined;

  constructor(
    private readonly handler: Handler,
    readonly deliveries: readonly [Delivery, ...Delivery[]],
    private readonly timeoutMs: number,
    private readonly deps: ConsumingDeps,
    private readonly events: AttemptEvents,
  ) {
    this.contexts = deliveries.map((delivery) => new DeliveryContext(delivery, deps.correlation, this));
  }

  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  /** Without making the signal. */
  throwIfAborted(): void {
    this.controller?.signal.throwIfAborted();
  }

  start(): void {
    const { handler, contexts, deps } = this;
    this.instrumentation = deps.instrumentations.current?.handling(handler, contexts, this.payloads());
    const { current } = this;
    if (this.instrumentation)
      this.instrumentation.around(() => deps.correlation.current.run(current, call, this));
    else deps.correlation.current.run(current, call, this);
    if (!this.isOver && this.timeoutMs > 0) this.deadline = deps.deadlines.set(this.timeoutMs, this);
  }

  /** @internal Runs inside the message's async context. */
  call(): void {
    const { handler, deliveries, contexts } = this;
    const [first] = deliveries;
    let result: unknown;
    try {
      result = handler.settings.batch
        ? handler.invoke(this.payloads(), [...contexts], first)
        : handler.invoke(first.payload, contexts[0], first);
    } catch (error) {
      return this.onThrow(error);
    }
    if (isThenable(result)) this.follow(result, (value) => this.onResult(value));
    else this.onResult(result);
  }

  expire(): void {
    const error = new RabbitError('TIMEOUT', `the handler did not end within ${this.timeoutMs} ms`);
    // The timer is shared, so its own async context may be that of another message.
    this.deps.correlation.current.run(this.current, () => {
      if (this.abort(error)) this.events.failed(this, { kind: 'timeout', error });
    });
  }

  /** Returns whether it was still running. */
  abort(reason: Error): boolean {
    if (!this.end()) return false;
    (this.controller ??= new AbortController()).abort(reason);
    return true;
  }

  private get current(): RunningWork | undefined {
    return this.handler.settings.batch ? { queue: this.deliveries[0].queue } : this.contexts[0];
  }

  private payloads(): unknown[] {
    return this.deliveries.map(({ payload }) => payload);
  }

  private follow(pending: PromiseLike<unknown>, onValue: (value: unknown) => void): void {
    void Promise.resolve(pending).then(onValue, (error: unknown) => this.onThrow(error));
  }

  private onResult(result: unknown): void {
    const each = this.handler.settings.batch && eachSettled(result);
    if (each) return this.follow(each, (results) => this.onValue(results));
    if (this.isOver || !isValues(result)) return this.onValue(result);
    const sink = this.handler.resultPolicy.sinkFor?.(this.deliveries[0]);
    this.follow(lastOf(result, this.signal, sink), (value) => this.onValue(value));
  }

  private onValue(value: unknown): void {
    const slip = uncalledOutcome(value);
    if (slip) return this.onThrow(slip);
    if (this.end()) this.events.succeeded(this, value);
    this.events.returned();
  }

  private onThrow(error: unknown): void {
    if (error instanceof Outcome) return this.onValue(error);
    if (this.end()) this.events.failed(this, failureOf(error));
    this.events.returned();
  }

  private end(): boolean {
    if (this.isOver) return false;
    this.isOver = true;
    leave(this.deadline);
    return true;
  }
}

function call(run: Attempt): void {
  run.call();
}

export function failureOf(error: unknown): Failure {
  if (error instanceof UnreadableError) return { kind: error.reason, error };
  return { kind: error instanceof DeniedError ? 'denied' : 'error', error };
}
