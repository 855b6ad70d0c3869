import { NOT_YET, type Scale } from '../../messages/codecs/body-limits.js';
import { type BodyFormat, JSON_TYPE } from '../../messages/codecs/codec.js';
import { asEnvelope, type NestEnvelope } from '../../messages/codecs/nest-envelope.js';
import { upcastPayload, versionOf } from '../../messages/contracts/versions.js';
import { describeRoute, Header, type WireMessage } from '../../messages/message.js';
import { LazyIncomingInfo } from '../../messages/middleware-chain.js';
import { Outcome } from '../../messages/outcome.js';
import { RabbitError, UnreadableError } from '../../primitives/errors.js';
import type { Delivery } from '../channel/delivery.js';
import { DEFAULT_TIMEOUT_MS } from '../handlers/handler-builder.js';
import { type Failure, failureOf, type Handler, type Result } from '../handlers/handler.js';
import type { PipelineHost } from './phases.js';

/** Why a delivery cannot be given to a handler. */
export class NotLoaded {
  constructor(
    readonly result: Result,
    readonly handler?: Handler,
  ) {}
}

/** The body is heavy, and must be read again with a turn. Nothing is decided about the delivery. */
export const DEFERRED = new NotLoaded(failureOf(NOT_YET));

/** The handler for which the delivery now holds a payload, or why there is none. */
export type Loaded = Handler | NotLoaded;

/** Takes one delivery through the `incoming` middleware, routing by its body if need be, decoding and validation. */
export class PayloadLoader {
  private controller: AbortController | undefined;
  private step: 'middleware' | 'validation' = 'middleware';

  constructor(
    private readonly delivery: Delivery,
    private handler: Handler | undefined,
    private readonly host: PipelineHost,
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
      return this.notLoaded(error);
    }
  }

  private open(): WireMessage | Promise<WireMessage> {
    const { incoming } = this.host.deps.middleware;
    const { message, addedHeaders, exchange, routingKey, queue } = this.delivery;
    if (!incoming && !addedHeaders) return message;
    let { properties } = message;
    if (addedHeaders) properties = { ...properties, headers: { ...properties.headers, ...addedHeaders } };
    const arrived = { exchange, routingKey, body: message.body, properties };
    if (!incoming) return arrived;
    const isRequest = (this.handler ?? this.host.plan.handlerToAnswer(message)).kind === 'rpc';
    return incoming(arrived, new LazyIncomingInfo(isRequest ? 'request' : 'publish', queue, this));
  }

  private read(opened: WireMessage): Loaded | Promise<Loaded> {
    const { delivery, host } = this;
    this.controller?.signal.throwIfAborted();
    this.step = 'validation';
    delivery.opened = opened;
    const handler = (this.handler ??= host.plan.router.byBody(delivery, () => this.readNestEnvelope()));
    if (!handler) {
      const what = delivery.nestEnvelope ? 'its pattern' : describeRoute(delivery);
      return new NotLoaded({ kind: 'unhandled', error: `no handler of this queue matches ${what}` });
    }
    for (const stage of host.phasesOf(handler).inspect) {
      const instead = stage.inspect(delivery, handler);
      if (instead) return new NotLoaded(instead, handler);
    }
    const keep = (payload: unknown): Handler => {
      this.controller?.signal.throwIfAborted();
      delivery.payload = payload;
      return handler;
    };
    const payload = this.readPayload(handler);
    return payload instanceof Promise ? payload.then(keep) : keep(payload);
  }

  /**
   * Decodes the body, upcasts an older version, and validates it. Gives the payload or a promise of it. An
   * `UnreadableError` means that the handler cannot take the message.
   */
  private readPayload(handler: Handler): unknown {
    const { delivery } = this;
    const { codecs, redactPayload } = this.host.deps;
    const { reader, format } = handler.readerFor?.(delivery.exchange, delivery.routingKey) ?? handler;
    const { versions, check } = reader;
    const known = versions?.version ?? 1;
    const stated = versions ? versionOf(delivery.ownHeaders[Header.schemaVersion]) : known;
    const { body, properties } = delivery.opened;
    const decoded = delivery.nestEnvelope ? this.readNestEnvelope().data : this.decode(format);
    // A retry or a parked copy needs the bytes as they came, whatever the handler does to its own.
    const value = decoded === delivery.message.body ? Buffer.from(body) : decoded;
    const readJson =
      check && !delivery.nestEnvelope ? codecs.jsonReader(decoded, body, properties, format) : undefined;
    if (!versions || stated === known) return check ? check(value, redactPayload, readJson) : value;

    const validate = (payload: unknown): unknown =>
      check ? check(payload, redactPayload, payload === value ? readJson : undefined) : payload;
    const upcast = upcastPayload(value, stated, versions, readJson);
    return upcast instanceof Promise ? upcast.then(validate) : validate(upcast);
  }

  private readNestEnvelope(): NestEnvelope {
    return asEnvelope(this.decode({ contentType: JSON_TYPE }));
  }

  /** `maxMessageBytes` bounds what arrived. A middleware that fetches a larger body has a limit of its own. */
  private decode(format: BodyFormat): unknown {
    const { codecs } = this.host.deps;
    const { body, properties } = this.delivery.opened;
    const isAllowed = this.delivery.message.body.length <= codecs.maxBytes;
    const maxBytes = isAllowed ? Math.max(codecs.maxBytes, body.length) : undefined;
    return codecs.decode(body, properties, format, maxBytes, this.scale);
  }

  /** A hook or a rule may wait on anything, and holds up the messages behind it, so it always has a deadline. */
  private bounded(pending: Promise<Loaded>): Promise<Loaded> {
    const { delivery } = this;
    const { settings } = this.handler ?? this.host.plan.handlerToAnswer(delivery.message);
    const timeoutMs = settings.timeoutMs || DEFAULT_TIMEOUT_MS;
    return new Promise((resolve) => {
      const end = (loaded: Loaded): void => {
        deadline.cancel();
        if (delivery.runner === runner) delivery.runner = undefined;
        resolve(loaded);
      };
      const abort = (error: Error, failure: Failure = failureOf(error)): void => {
        end(new NotLoaded(failure, this.handler));
        (this.controller ??= new AbortController()).abort(error);
      };
      const expire = (): void => {
        const text = `the ${this.step} did not end within ${timeoutMs} ms`;
        if (this.step === 'validation') return abort(new UnreadableError('invalid', text));
        const error = new RabbitError('TIMEOUT', text);
        abort(error, { kind: 'timeout', error });
      };
      const deadline = this.host.deps.deadlines.set(timeoutMs, { expire });
      const runner = {
        startedAt: this.host.deps.clock.elapsed(),
        interrupt: (reason: Error) => abort(reason),
      };
      delivery.runner = runner;
      pending.then(end, (error: unknown) => end(this.notLoaded(error)));
    });
  }

  private notLoaded(error: unknown): NotLoaded {
    if (error === NOT_YET) return DEFERRED;
    return new NotLoaded(error instanceof Outcome ? error : failureOf(error), this.handler);
  }
}
