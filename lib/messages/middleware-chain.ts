import { isThenable } from '../primitives/async.js';
import { ignore } from '../primitives/errors.js';
import { cloneTable } from './field-table.js';
import type { MessageContext, MessageProperties, WireMessage } from './message.js';
import { Outcome, uncalledOutcome } from './outcome.js';

/** A message as plain data: its route, its encoded body and its AMQP properties. */
export interface Envelope {
  readonly exchange: string;
  readonly routingKey: string;
  body: Buffer;
  properties: MessageProperties;
}

/** What an `outgoing` hook is told about a message. */
export interface OutgoingInfo {
  /** `'request'` and `'reply'` are the two halves of a call. Every other message is a `'publish'`. */
  readonly kind: 'publish' | 'request' | 'reply';
}

/** What an `incoming` hook is told about a message. */
export interface IncomingInfo extends OutgoingInfo {
  /** The queue that delivered the message. The reply to a call has none. */
  readonly queue?: string;
  /** Aborts when the message is no longer wanted, for example after a timeout or a lost connection. */
  readonly signal: AbortSignal;
}

/** One attempt of a handler. The lists have one entry, or one for each message of a batch. */
export interface HandlerAttempt {
  /** The handler's name, as in the log. */
  readonly handler: string;
  readonly payloads: readonly unknown[];
  readonly contexts: readonly MessageContext[];
}

/**
 * Hooks into the way of every message. `outgoing` and `around` run in the order of the module's `middleware` list,
 * and `incoming` in reverse. A hook may change the envelope that it is given, or return another with the same route.
 *
 * @example
 * const stamp: RabbitMiddleware = {
 *   outgoing({ properties }) {
 *     properties.headers = { ...properties.headers, region: 'eu' };
 *   },
 * };
 * RabbitModule.forRoot({ url, middleware: [stamp] });
 */
export interface RabbitMiddleware {
  /**
   * Runs once for each message, in the sender's async context, after validation and encoding. A throw fails that
   * publish alone, with `maybeDelivered: false`. Retried, parked and replayed copies do not pass it again. An
   * asynchronous hook keeps the order, and counts against the deadline. It may not change a call's `correlationId` or
   * `replyTo`.
   */
  outgoing?(envelope: Envelope, info: OutgoingInfo): Envelope | void | Promise<Envelope | void>;
  /** Runs before the body is decoded. A throw is a failed attempt, and a thrown `Outcome` is that outcome. */
  incoming?(envelope: Envelope, info: IncomingInfo): Envelope | void | Promise<Envelope | void>;
  /**
   * Runs around one attempt, outside guards and interceptors. `next()` ends when the handler's work has, and the ack
   * follows the end of this hook. The handler's result or error stands, unless the hook throws or returns an `Outcome`.
   * A hook that never calls `next()` fails the attempt. An `Outcome` sends no reply to a call, so throw an `RpcError`
   * there.
   */
  around?(attempt: HandlerAttempt, next: () => Promise<unknown>): unknown;
}

/** An entry of the `middleware` option: an object, or the class of a singleton provider. */
export type MiddlewareSource = RabbitMiddleware | (abstract new (...injected: any[]) => RabbitMiddleware);

/** A signal costs more than a hook that does nothing, so it is made only when a hook asks for it. */
export class LazyIncomingInfo implements IncomingInfo {
  readonly #reader: { readonly signal: AbortSignal };

  constructor(
    readonly kind: IncomingInfo['kind'],
    readonly queue: string | undefined,
    reader: { readonly signal: AbortSignal },
  ) {
    this.#reader = reader;
  }

  // A getter in an object literal would give each message a hidden class of its own, which the collector pays for.
  get signal(): AbortSignal {
    return this.#reader.signal;
  }
}

/** Passes a message through a list of hooks, and stays synchronous for as long as the hooks are. */
export type EnvelopeHooks<Info> = (message: WireMessage, info: Info) => Envelope | Promise<Envelope>;
type AroundHooks = (attempt: HandlerAttempt, work: () => Promise<unknown>) => Promise<unknown>;
export type MiddlewareClass = Exclude<MiddlewareSource, RabbitMiddleware>;

type Hook<Info> = (envelope: Envelope, info: Info) => ReturnType<NonNullable<RabbitMiddleware['outgoing']>>;
type AroundHook = NonNullable<RabbitMiddleware['around']>;

/**
 * The middleware of one connection, composed once. Each of the three members is `undefined` while no middleware has
 * that hook, so an app without middleware pays for one property read. They change at boot: read them for each message.
 */
export class MiddlewareChain {
  /** The hooks may change the message's `properties`, so pass a message that nothing else holds. */
  outgoing: EnvelopeHooks<OutgoingInfo> | undefined;
  /** The hooks work on a copy, so the message keeps the bytes that arrived. */
  incoming: EnvelopeHooks<IncomingInfo> | undefined;
  /** Never ends before `work` has, if `work` was started. */
  around: AroundHooks | undefined;
  private releaseEarlyMessages: () => void = ignore;

  constructor(private readonly sources: readonly MiddlewareSource[] = []) {
    if (!sources.some(isClass)) this.compose(sources as readonly RabbitMiddleware[]);
    else {
      // A provider's constructor may publish before Nest has created the middleware, which must not be skipped.
      const resolved = new Promise<void>((resolve) => (this.releaseEarlyMessages = resolve));
      this.outgoing = (message, info) => resolved.then(() => this.outgoing?.(message, info) ?? message);
    }
  }

  /** Replaces each class with its provider's instance. If one has no instance, no message leaves and boot fails. */
  resolveClasses(instanceOf: (type: MiddlewareClass) => RabbitMiddleware | undefined): void {
    const list = this.sources.map((source) => (isClass(source) ? instanceOf(source) : source));
    if (list.includes(undefined)) return;
    this.compose(list as RabbitMiddleware[]);
    this.releaseEarlyMessages();
  }

  private compose(list: readonly RabbitMiddleware[]): void {
    const ordered = inSafeOrder(list);
    const outgoing = ordered.flatMap((middleware) => middleware.outgoing?.bind(middleware) ?? []);
    const incoming = ordered.flatMap((middleware) => middleware.incoming?.bind(middleware) ?? []).reverse();
    const around = list.flatMap((middleware) => middleware.around?.bind(middleware) ?? []);
    this.outgoing = this.incoming = this.around = undefined;
    if (outgoing.length > 0) {
      this.outgoing = ({ exchange, routingKey, body, properties }, info) =>
        pass(outgoing, 0, { exchange, routingKey, body, properties }, info);
    }
    if (incoming.length > 0) this.incoming = (message, info) => pass(incoming, 0, copyOf(message), info);
    if (around.length > 0) this.around = (attempt, work) => enclose(around, 0, attempt, work);
  }
}

function isClass(source: MiddlewareSource): source is MiddlewareClass {
  return typeof source === 'function';
}

function copyOf({ exchange, routingKey, body, properties }: WireMessage): Envelope {
  const copy = { ...properties };
  if (copy.headers) copy.headers = cloneTable(copy.headers);
  // This is faster than Buffer.from, which must first find out what it was given.
  const bytes = Buffer.allocUnsafe(body.length);
  bytes.set(body);
  return { exchange, routingKey, body: bytes, properties: copy };
}

function pass<Info>(
  hooks: readonly Hook<Info>[],
  index: number,
  envelope: Envelope,
  info: Info,
): Envelope | Promise<Envelope> {
  const hook = hooks[index];
  if (!hook) return envelope;
  const { exchange, routingKey } = envelope;
  const result = hook(envelope, info);
  if (!isThenable(result))
    return pass(hooks, index + 1, checked(result ?? envelope, exchange, routingKey), info);
  return Promise.resolve(result).then((value) =>
    pass(hooks, index + 1, checked(value ?? envelope, exchange, routingKey), info),
  );
}

function checked(result: unknown, exchange: string, routingKey: string): Envelope {
  // A hook that returns an outcome means the same as one that throws it.
  if (result instanceof Outcome) throw result;
  const envelope = result as Envelope;
  if (!Buffer.isBuffer(envelope.body) || typeof envelope.properties !== 'object' || !envelope.properties) {
    throw new TypeError(
      'a middleware must return nothing, or an envelope whose body is a Buffer and whose properties are an object',
    );
  }
  if (envelope.exchange === exchange && envelope.routingKey === routingKey) return envelope;
  throw new TypeError("a middleware must keep the envelope's exchange and routingKey");
}

function enclose(
  hooks: readonly AroundHook[],
  index: number,
  attempt: HandlerAttempt,
  work: () => Promise<unknown>,
): Promise<unknown> {
  let started: Promise<unknown> | undefined;
  let hook: 'in its call' | 'pending' | 'ended' = 'in its call';
  const next = (): Promise<unknown> => {
    if (started) return started;
    if (hook === 'ended')
      started = Promise.reject(new Error('next() was called after its around hook had ended'));
    else started = index + 1 < hooks.length ? enclose(hooks, index + 1, attempt, work) : work();
    if (hook !== 'in its call') started.catch(ignore);
    return started;
  };
  let result: unknown;
  try {
    result = hooks[index]?.(attempt, next);
  } catch (error) {
    result = Promise.reject(error);
  }
  // Most hooks hand back the very promise of next(), and then they cost no further one.
  if (started && result === started) return started;
  hook = 'pending';
  // The hook may have dropped that promise. Its failure is picked up below.
  started?.catch(ignore);
  const afterWork = <T>(conclude: () => T): T | Promise<T> => {
    hook = 'ended';
    return started ? started.then(conclude, conclude) : conclude();
  };
  return Promise.resolve(result).then(
    (value) =>
      afterWork(() => {
        if (value instanceof Outcome) return value;
        const mistake = uncalledOutcome(value, 'an around hook');
        if (mistake) throw mistake;
        if (started) return started;
        throw new Error(
          "a middleware's around hook ended without calling next(), so the handler did not run",
        );
      }),
    (error: unknown) => afterWork(() => Promise.reject(error)),
  );
}

/** What a shipped middleware does to an outgoing message, in the only order that is safe. */
type MiddlewareStep = 'label' | 'encrypt' | 'store';

const STEP = Symbol.for('nestjs-warren:stage');
type Marked = { readonly outgoing?: { [STEP]?: MiddlewareStep } };

/** The mark is on the `outgoing` hook, so that it survives in an object or a provider that borrows the hook. */
export function atStep(step: MiddlewareStep, middleware: RabbitMiddleware): RabbitMiddleware {
  (middleware as Marked).outgoing![STEP] = step;
  return middleware;
}

/**
 * The order of the `outgoing` hooks. Headers are set before `encrypt` binds them, and a body is stored only after it
 * was encrypted. Every other middleware keeps its place, since the order is part of the stored messages' format.
 */
function inSafeOrder(list: readonly RabbitMiddleware[]): readonly RabbitMiddleware[] {
  const steps = list.map((middleware) => (middleware as Marked).outgoing?.[STEP]);
  const [first, last] = [steps.indexOf('encrypt'), steps.lastIndexOf('encrypt')];
  if (first < 0) return list;
  const placeOf = (at: number): number => {
    if (steps[at] === 'label') return Math.min(at, first - 0.5);
    return steps[at] === 'store' ? Math.max(at, last + 0.5) : at;
  };
  return [...list.keys()].sort((a, b) => placeOf(a) - placeOf(b)).map((at) => list[at]!);
}

/** A value that middleware has put in an attempt's async context. A guard that starts a store of its own can drop it. */
interface CarriedValue {
  isLost(): boolean;
  /** Calls `next` in a context that has the value again, and returns what `next` returns. */
  restore(next: () => Promise<unknown>): unknown;
}

const CARRIED = Symbol.for('nestjs-warren:carried-values');
type Carrier = { [CARRIED]?: Map<object, CarriedValue> };

/** Replaces what `owner` had put there, as on an earlier attempt. */
export function carry(ctx: MessageContext, owner: object, value: CarriedValue): void {
  const carrier = ctx as Carrier;
  if (!carrier[CARRIED]) Object.defineProperty(carrier, CARRIED, { value: new Map() });
  carrier[CARRIED]!.set(owner, value);
}

/** Gives `undefined`, without calling `next`, when no value is lost. Otherwise gives what `next` does, with them all restored. */
export function restoreLost(ctx: MessageContext, next: () => Promise<unknown>): Promise<unknown> | undefined {
  const carried = (ctx as Carrier)[CARRIED];
  const lost = carried && [...carried.values()].filter((value) => value.isLost());
  if (!lost?.length) return undefined;
  let started: Promise<unknown> | undefined;
  const enter = (at: number): Promise<unknown> => {
    if (at === lost.length) return (started ??= next());
    const entered = new Promise((resolve) => resolve(lost[at]!.restore(() => enter(at + 1))));
    entered.catch(ignore);
    return entered;
  };
  // The result must stand even if the user's function forgets to return it.
  return enter(0).then(
    () => started ?? Promise.reject(new Error('the run function of propagate did not call next()')),
  );
}
