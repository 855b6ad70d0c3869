import { performance } from 'node:perf_hooks';
import type { BodyCodecs } from '../../codecs/body-codecs.js';
import type { BodyFormat } from '../../codecs/codec.js';
import type { Delivery } from '../../consuming/channel/delivery.js';
import { describeDelivery } from '../../consuming/settlement/failure-report.js';
import type { Failure, ResultPolicy } from '../../consuming/handlers/handler.js';
import type { PayloadReader } from '../../contracts/payload-reader.js';
import { MAX_DELAY_MS } from '../../async/waiting.js';
import type { RabbitError, RemoteFailure } from '../../message/errors.js';
import { Header } from '../../message/header-names.js';
import type { Log } from '../../logging/log.js';
import { Outcome } from '../../message/outcome.js';
import { errorText } from '../../logging/text.js';
import { INTERNAL, nestErrorOf, remoteFailureOf } from './remote-failure.js';
import type { Replier } from './replier.js';
import { isDirectReply } from '../wire/reply-address.js';
import { nestReplies, plainReplies, type Reply, type ReplyBody } from '../wire/reply-format.js';

export interface RpcDeps {
  readonly replier: Replier;
  readonly codecs: BodyCodecs;
  readonly redactPayload: boolean;
  readonly log: Log;
}

export interface ReplyRules {
  readonly format: BodyFormat;
  readonly check: PayloadReader['check'];
  readonly isNest: boolean;
  readonly sendsErrors: boolean;
}

/** Waits are rounded to this, so that requests share their timers. */
const PATIENCE_STEP_MS = 20;

/** How an RPC handler ends: its result or failure is the reply, and the request is never retried for it. */
export class RpcResultPolicy implements ResultPolicy {
  /** For a request whose values are streamed, the number sent so far. */
  private readonly streamed = new WeakMap<Delivery, number>();

  constructor(
    private readonly rules: ReplyRules,
    private readonly deps: RpcDeps,
  ) {}

  remainingMs(delivery: Delivery): number | undefined {
    const { expiration } = delivery.message.properties;
    const statedMs = Number(expiration);
    // An expiration of 0 asks for a consumer that is free at once, not for an instant answer.
    if (!(statedMs > 0)) return undefined;
    const waitedMs = performance.now() - delivery.arrivedAt;
    if (waitedMs >= statedMs) return 0;
    // A stream's expiration bounds the wait for its start only.
    if (this.wantsStream(delivery)) return undefined;
    return Math.min(statedMs - waitedMs + (waitedMs % PATIENCE_STEP_MS), MAX_DELAY_MS) | 0 || 1;
  }

  sinkFor(delivery: Delivery): ((value: unknown) => Promise<void>) | undefined {
    if (!delivery.message.properties.replyTo || !this.wantsStream(delivery)) return undefined;
    this.streamed.set(delivery, 0);
    return async (value) => {
      if (value instanceof Outcome) throw value;
      const sequence = this.streamed.get(delivery) ?? 0;
      const body = await this.encodeResult(delivery, { result: { value }, isLast: false, sequence });
      if (!delivery.isHeld) return;
      this.streamed.set(delivery, sequence + 1);
      const error = await this.send(delivery, body);
      if (error) throw error;
    };
  }

  succeeded(value: unknown, delivery: Delivery): Outcome | Failure | Promise<Outcome | Failure> {
    if (value instanceof Outcome) return value;
    if (!delivery.message.properties.replyTo) return Outcome.ack();
    const fail = (error: unknown): Failure | Promise<Failure> =>
      this.failed({ kind: 'error', error }, delivery);
    if (!this.speaksNest(delivery) && this.wantsStream(delivery) && !this.streamed.has(delivery)) {
      const sink = this.sinkFor(delivery) as (only: unknown) => Promise<void>;
      return sink(value).then(() => this.succeeded(value, delivery), fail);
    }
    const sequence = this.streamed.get(delivery);
    const reply = sequence === undefined ? { result: { value }, isLast: true } : { isLast: true, sequence };
    try {
      const body = this.encodeResult(delivery, reply);
      if (body instanceof Promise)
        return body.then((checked) => this.answer(delivery, checked, Outcome.ack()), fail);
      return this.answer(delivery, body, Outcome.ack());
    } catch (error) {
      return fail(error);
    }
  }

  failed(failure: Failure, delivery: Delivery): Failure | Promise<Failure> {
    // With nobody to tell, the request is parked where the failure can be seen.
    if (!delivery.message.properties.replyTo) return failure;
    const outcome = failure.kind === 'unhandled' ? Outcome.poison() : Outcome.ack();
    const hasLeft =
      failure.kind === 'timeout' && (this.remainingMs(delivery) ?? Infinity) <= PATIENCE_STEP_MS;
    if (!this.rules.sendsErrors || hasLeft) return { ...failure, outcome };
    const sequence = this.streamed.get(delivery) ?? (this.wantsStream(delivery) ? 0 : undefined);
    const tell = (replyCode: RemoteFailure, nestError?: unknown): Failure | Promise<Failure> =>
      this.answer(
        delivery,
        this.encode(delivery, { failure: replyCode, nestError, isLast: true, sequence }),
        {
          ...failure,
          outcome,
          replyCode: replyCode.code,
        },
      );
    try {
      return tell(remoteFailureOf(failure), nestErrorOf(failure));
    } catch {
      // Its details cannot be written as JSON.
    }
    try {
      return tell(INTERNAL);
    } catch {
      // A codec of the user's writes JSON, and refuses even this.
      return failure;
    }
  }

  /** A request whose reply goes to a queue is acked only when that reply is safe. */
  private answer<T extends Outcome | Failure>(
    delivery: Delivery,
    body: ReplyBody,
    result: T,
  ): T | Promise<T | Failure> {
    const { properties } = delivery.message;
    const { replyTo = '', expiration } = properties;
    const report = (error: RabbitError | undefined): T => {
      if (error)
        this.deps.log.warn(`The reply to ${describeDelivery(delivery)} was not sent: ${error.message}`);
      return result;
    };
    if (delivery.isDone) return result;
    if (isDirectReply(replyTo)) {
      this.deps.replier.send(properties, body, report);
      return result;
    }
    return this.send(delivery, body).then((error) => {
      const isFleeting = expiration !== undefined || replyTo.startsWith('amq.gen-');
      if (!error || isFleeting) return report(error);
      const failure = { kind: 'error', error: `its reply was not stored: ${error.message}` } as const;
      return { ...failure, outcome: error.code === 'UNROUTABLE' ? Outcome.poison() : Outcome.republish() };
    });
  }

  private send(delivery: Delivery, body: ReplyBody): Promise<RabbitError | undefined> {
    return new Promise((resolve) => this.deps.replier.send(delivery.message.properties, body, resolve));
  }

  /** A result is checked as its caller will read it, and sent as the handler gave it. */
  private encodeResult(delivery: Delivery, reply: Reply): ReplyBody | Promise<ReplyBody> {
    const { check, format } = this.rules;
    const encoded = this.encode(delivery, reply);
    if (!check || !reply.result) return encoded;
    const refuse = (cause: unknown): never => {
      throw new Error(`its result does not fit the contract: ${errorText(cause)}`, { cause });
    };
    try {
      const properties = { contentType: encoded.contentType };
      const message = { exchange: '', routingKey: '', body: encoded.body, properties };
      const read = this.dialectOf(delivery).read(message, this.deps.codecs, format);
      const checked = check(read.result?.value, this.deps.redactPayload);
      return checked instanceof Promise ? checked.then(() => encoded, refuse) : encoded;
    } catch (error) {
      return refuse(error);
    }
  }

  private encode(delivery: Delivery, reply: Reply): ReplyBody {
    return this.dialectOf(delivery).write(reply, this.deps.codecs, this.rules.format);
  }

  private dialectOf(delivery: Delivery): typeof plainReplies {
    return this.speaksNest(delivery) ? nestReplies : plainReplies;
  }

  private speaksNest(delivery: Delivery): boolean {
    return this.rules.isNest || delivery.envelope !== undefined;
  }

  private wantsStream(delivery: Delivery): boolean {
    const asked = delivery.headers[Header.rpcStream];
    return asked === true || asked === 'true' || this.speaksNest(delivery);
  }
}
