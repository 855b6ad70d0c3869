import { performance } from 'node:perf_hooks';
import { NOT_YET, type Scale } from '../../messages/codecs/body-weight.js';
import { leave } from '../../primitives/fifo.js';
import { RabbitError, UnreadableError } from '../../primitives/errors.js';
import { LazyIncomingInfo } from '../../messages/lazy-incoming-info.js';
import { describeRoute, type WireMessage } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import type { Delivery } from '../channel/delivery.js';
import { DEFAULT_TIMEOUT_MS } from '../handlers/handler-builder.js';
import { type Failure, failureOf, type Handler, type Result } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { readNestEnvelope, readPayload } from './read-payload.js';

/** Why a delivery cannot be given to a handler. */
export class Refusal {
  constructor(
    readonly result: Result,
    readonly handler: Handler | undefined,
  ) {}
}

/** The body is heavy, and must be read again with a turn. Nothing is decided about the delivery. */
export const DEFERRED = new Refusal(failureOf(NOT_YET), undefined);

/** The handler for which the delivery now holds a payload, or why there is none. */
export type Loaded = Handler | Refusal;

/** Takes one delivery through the `incoming` middleware, routing by its body if need be, decoding and validation. */
export class PayloadLoader {
  private controller: AbortController | undefined;
  private step: 'middleware' | 'validation' = 'middleware';

  constructor(
    private readonly delivery: Delivery,
    private handler: Handler | undefined,
    private readonly plan: QueuePlan,
    private readonly deps: ConsumingDeps,
    private readonly scale: Scale,
  ) {}

  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  /** Synchronous unless a hook or a validator is not. Never throws or rejects. */
  load(): Loaded | Promise<Loaded> {
    try {
      const opened = this.open();
      const loaded = opened instanceof Promise ? opened.then((late) => this.read(late)) : this.read(opened);
      return loaded instanceof Promise ? this.bounded(loaded) : loaded;
    } catch (error) {
      return this.refusalFor(error);
    }
  }

  private open(): WireMessage | Promise<WireMessage> {
    const { incoming } = this.deps.middleware;
    const { message, addedHeaders, exchange, routingKey, queue } = this.delivery;
    if (!incoming && !addedHeaders) return message;
    let { properties } = message;
    if (addedHeaders) properties = { ...properties, headers: { ...properties.headers, ...addedHeaders } };
    const arrived = { exchange, routingKey, body: message.body, properties };
    if (!incoming) return arrived;
    const isRequest = (this.handler ?? this.plan.handlerToAnswer(message)).kind === 'rpc';
    return incoming(arrived, new LazyIncomingInfo(isRequest ? 'request' : 'publish', queue, this));
  }

  private read(opened: WireMessage): Loaded | Promise<Loaded> {
    const { delivery, deps } = this;
    this.controller?.signal.throwIfAborted();
    this.step = 'validation';
    delivery.open(opened);
    const handler = (this.handler ??= this.plan.router.byBody(delivery, () =>
      readNestEnvelope(delivery, deps.codecs, this.scale),
    ));
    if (!handler) {
      const what = delivery.nestEnvelope ? 'its pattern' : describeRoute(delivery);
      return new Refusal({ kind: 'unhandled', error: `no handler of this queue matches ${what}` }, undefined);
    }
    const keep = (payload: unknown): Handler => {
      this.controller?.signal.throwIfAborted();
      delivery.read(payload);
      return handler;
    };
    const payload = readPayload(delivery, handler, this.plan, deps, this.scale);
    return payload instanceof Promise ? payload.then(keep) : keep(payload);
  }

  /** A hook or a rule may wait on anything, and holds up the messages behind it, so it always has a deadline. */
  private bounded(pending: Promise<Loaded>): Promise<Loaded> {
    const { delivery } = this;
    const { settings } = this.handler ?? this.plan.handlerToAnswer(delivery.message);
    const timeoutMs = settings.timeoutMs || DEFAULT_TIMEOUT_MS;
    return new Promise((resolve) => {
      const end = (loaded: Loaded): void => {
        leave(deadline);
        if (delivery.runner === runner) delivery.runBy(undefined);
        resolve(loaded);
      };
      const abort = (error: Error, failure: Failure = failureOf(error)): void => {
        end(new Refusal(failure, this.handler));
        (this.controller ??= new AbortController()).abort(error);
      };
      const expire = (): void => {
        const text = `the ${this.step} did not end within ${timeoutMs} ms`;
        if (this.step === 'validation') return abort(new UnreadableError('invalid', text));
        const error = new RabbitError('TIMEOUT', text);
        abort(error, { kind: 'timeout', error });
      };
      const deadline = this.deps.deadlines.set(timeoutMs, { expire });
      const runner = { startedAt: performance.now(), interrupt: (reason: Error) => abort(reason) };
      delivery.runBy(runner);
      pending.then(end, (error: unknown) => end(this.refusalFor(error)));
    });
  }

  private refusalFor(error: unknown): Refusal {
    if (error === NOT_YET) return DEFERRED;
    return new Refusal(error instanceof Outcome ? error : failureOf(error), this.handler);
  }
}
