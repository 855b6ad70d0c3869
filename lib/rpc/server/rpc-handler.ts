import { NO_NEEDS } from '../../broker/topology/declaration.js';
import type { Delivery } from '../../consuming/channel/delivery.js';
import { HandlerBuilder, type HandlerConfig } from '../../consuming/handlers/handler-builder.js';
import {
  type QueueSourceOptions,
  routingFields,
  type RoutingOptions,
  sharedFields,
  type SharedOptions,
  sourceFields,
} from '../../consuming/handlers/handler-options.js';
import type {
  Failure,
  Handler,
  HandlerDefinition,
  Result,
  ResultPolicy,
} from '../../consuming/handlers/handler.js';
import type { CoreFields, StageOptionsOf } from '../../consuming/handlers/stage-options.js';
import { onLateFailure, type ValueSink } from '../../consuming/handlers/values.js';
import { describeDelivery } from '../../consuming/settlement/failure-report.js';
import type { RpcContract } from '../../messages/contracts/contract.js';
import { readerFor } from '../../messages/contracts/payload-reader.js';
import type { MessageContext, OutgoingMessage } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { errorText, RabbitError, type RemoteFailure } from '../../primitives/errors.js';
import { flag } from '../../primitives/option-parser.js';
import { formatOf } from '../../publishing/building/targets.js';
import { readOffer } from '../wire/control.js';
import { isDirectReply } from '../wire/direct-replies.js';
import { replyFormat } from '../wire/reply-format.js';
import { broadcastClashes, withBroadcast } from './broadcast.js';
import { OpenCall } from './open-call.js';
import {
  canRunAhead,
  INTERNAL,
  nestErrorOf,
  remoteFailureOf,
  ReplyEncoder,
  type ReplyRules,
  ReplyStream,
  type RpcServerDeps,
} from './replier.js';
import { deadline, hasCallerLeft, remainingMs, speaksNest, wantsStream } from './request-terms.js';

/**
 * While replies cannot leave, as during a broker alarm, a server holds 4 MiB of them and then takes no more requests.
 */
export interface RpcHandlerOptions
  extends SharedOptions, RoutingOptions, QueueSourceOptions, StageOptionsOf<'rpc'> {
  /**
   * With `false`, a failure is logged and gets no reply, so that a caller who takes any reply for a result times out
   * instead. Default `true`. A failed request that has no `replyTo` is parked.
   */
  errorReplies?: boolean;
  /**
   * When the caller of a `cancellable` call unsubscribes or aborts, `ctx.signal` is aborted and the request is acked.
   * Default: what the contract says, else `false`. A call of `rpc.iterate` can always be cancelled.
   */
  cancellable?: boolean;
  /**
   * Every instance answers an `rpc.gather`, through a temporary queue of its own. A call still runs on one. Default
   * `false`. `concurrency` and `rateLimit` count calls and gathers together.
   */
  broadcast?: boolean;
}

const rpcFields: CoreFields<RpcHandlerOptions> = {
  ...sharedFields,
  ...routingFields,
  ...sourceFields,
  errorReplies: flag,
  cancellable: flag,
  broadcast: flag,
};

/** Gives the handler once for each of its queues, and not at all if it has problems. */
export function buildRpcHandlers(
  definition: HandlerDefinition,
  config: HandlerConfig,
  deps: RpcServerDeps,
  problems: string[],
): Handler[] {
  const builder = new HandlerBuilder<RpcHandlerOptions>(definition, 'rpc', rpcFields, config, problems);
  const source = builder.queueSource('classic');
  const contract = builder.contracts[0] as RpcContract | undefined;
  const reader = readerFor(contract?.response);
  const reply = { reader, format: formatOf(reader, contract?.contentType) };
  const rules = {
    format: replyFormat(reply.format),
    check: reader.check,
    isNest: builder.options.dialect === 'nest',
    sendsErrors: builder.options.errorReplies !== false,
    isCancellable: builder.options.cancellable ?? contract?.cancellable === true,
  };
  const policyFor = (responder: string): ResultPolicy => new RpcResultPolicy({ ...rules, responder }, deps);
  const resultPolicy = source?.queue && policyFor(source.queue.spec.name);
  const handler = builder.finish('rpc', source && { ...source, reply, resultPolicy });
  if (!handler) return [];
  if (!builder.options.broadcast) return [handler];
  for (const clash of broadcastClashes(handler.settings)) builder.problem(clash);
  return withBroadcast(handler, policyFor, config.clock);
}

/** How an RPC handler ends: its result or failure is the reply, and the request is never retried for it. */
class RpcResultPolicy implements ResultPolicy {
  private readonly streams = new WeakMap<Delivery, ReplyStream>();
  private readonly openCalls = new WeakMap<Delivery, OpenCall>();
  private readonly encoder: ReplyEncoder;

  constructor(
    private readonly rules: ReplyRules,
    private readonly deps: RpcServerDeps,
  ) {
    this.encoder = new ReplyEncoder(rules, deps);
  }

  remainingMs(delivery: Delivery): number | undefined {
    return remainingMs(delivery, this.rules.isNest);
  }

  deadline(delivery: Delivery): number | undefined {
    return deadline(delivery, this.rules.isNest);
  }

  started(delivery: Delivery, ctx: MessageContext): void {
    const { properties } = delivery.message;
    const offer = readOffer(properties, delivery.ownHeaders);
    // An iteration can always be cancelled, since a handler that waits for credit would otherwise wait in vain.
    if (!offer || (offer.window === undefined && !this.rules.isCancellable)) return;
    const events = {
      sentCount: () => this.streams.get(delivery)?.sentCount ?? 0,
      cancelled: () => this.cancel(delivery, 'cancelled', 'the caller cancelled the call'),
      // Taken as a cancel, a timeout would hide a handler that hangs from the log and from the circuit breaker.
      callerTimedOut: () => delivery.timeOut('the handler did not answer before its caller timed out'),
      callerSilent: () => void this.giveUp(delivery, offer.timeoutMs),
    };
    const queue = delivery.exchange === '' ? undefined : delivery.queue;
    const call = new OpenCall(properties, queue, offer, ctx.signal, events, this.deps.controlChannel);
    this.openCalls.set(delivery, call);
    onLateFailure(ctx.signal, (error) => {
      const line = `The handler of ${describeDelivery(delivery)} failed while it was being stopped`;
      this.deps.log.error(`${line}: ${errorText(error)}`, error);
    });
    call.start();
  }

  sinkFor(delivery: Delivery): ValueSink | undefined {
    if (!delivery.message.properties.replyTo || !wantsStream(delivery, this.rules.isNest)) return undefined;
    const call = this.openCalls.get(delivery);
    const stream = new ReplyStream(this.deps.bufferLimit, call?.offer.window !== undefined);
    this.streams.set(delivery, stream);
    // The wait for credit follows each value, so that the next one is not even produced without credit.
    const sink = (value: unknown): Promise<void> =>
      this.sendValue(delivery, stream, value).then(() => call?.whenCredited());
    return Object.assign(sink, { overflow: (waitingCount: number) => stream.overflow(waitingCount) });
  }

  succeeded(value: unknown, delivery: Delivery): Result | Promise<Result> {
    const stream = this.finish(delivery);
    if (value instanceof Outcome) {
      // The request may be run again in place, and its stream then starts anew.
      this.streams.delete(delivery);
      return value;
    }
    if (!delivery.message.properties.replyTo) return Outcome.ack();
    const fail = (error: unknown): Failure | Promise<Failure> =>
      this.failed({ kind: 'error', error }, delivery);
    if (!stream && !speaksNest(delivery, this.rules.isNest) && wantsStream(delivery, this.rules.isNest)) {
      const streamOfOne = new ReplyStream(this.deps.bufferLimit, false);
      this.streams.set(delivery, streamOfOne);
      return this.sendValue(delivery, streamOfOne, value).then(() => this.succeeded(value, delivery), fail);
    }
    const reply = stream ? { isLast: true, sequence: stream.sentCount } : { result: { value }, isLast: true };
    try {
      const message = this.encoder.encode(delivery, reply);
      return message instanceof Promise
        ? message.then((ready) => this.answer(delivery, ready, Outcome.ack()), fail)
        : this.answer(delivery, message, Outcome.ack());
    } catch (error) {
      return fail(error);
    }
  }

  failed(failure: Failure, delivery: Delivery): Failure | Promise<Failure> {
    this.finish(delivery);
    // With nobody to tell, the request is parked where the failure can be seen.
    if (!delivery.message.properties.replyTo) return failure;
    const outcome = failure.kind === 'unhandled' ? Outcome.poison() : Outcome.ack();
    const hasLeft = failure.kind === 'timeout' && hasCallerLeft(delivery, this.rules.isNest);
    if (!this.rules.sendsErrors || hasLeft) return { ...failure, outcome };
    const tell = async (remote: RemoteFailure, nestError?: unknown): Promise<Failure> => {
      const message = await this.encodeFailure(delivery, remote, nestError);
      return this.answer(delivery, message, { ...failure, outcome, replyCode: remote.code });
    };
    const tellAll = async (): Promise<Failure> => tell(remoteFailureOf(failure), nestErrorOf(failure));
    const tellWithoutDetails = async (): Promise<Failure> =>
      tell({ ...remoteFailureOf(failure), details: undefined });
    // The details may not be writable as JSON. If a codec or a middleware refuses even INTERNAL, the request is parked.
    return tellAll()
      .catch(tellWithoutDetails)
      .catch(() => tell(INTERNAL))
      .catch(() => failure);
  }

  /** The handler's work is over, so there is nothing left to cancel and no value left to send. */
  private finish(delivery: Delivery): ReplyStream | undefined {
    this.openCalls.get(delivery)?.close();
    const stream = this.streams.get(delivery);
    if (stream) stream.isEnded = true;
    return stream;
  }

  private cancel(delivery: Delivery, reason: 'cancelled' | 'caller-silent', why: string): void {
    if (!delivery.isHeld) return;
    const { queue, message } = delivery;
    this.finish(delivery);
    delivery.cancel(new RabbitError('ABORTED', why));
    this.deps.notify({ type: 'call-cancelled', queue, messageId: message.properties.messageId, reason });
  }

  /** The caller is told, since it may be alive behind an alarm or a blocked event loop. */
  private async giveUp(delivery: Delivery, timeoutMs: number): Promise<void> {
    const message = `the server heard nothing from the caller for ${timeoutMs} ms`;
    const reply = this.encodeFailure(delivery, { code: 'CALLER_TIMEOUT', message });
    this.deps.log.warn(`Gave up on ${describeDelivery(delivery)}: ${message}`);
    this.cancel(delivery, 'caller-silent', message);
    await reply.then((ready) => this.send(delivery, ready)).catch(() => undefined);
  }

  private async encodeFailure(
    delivery: Delivery,
    failure: RemoteFailure,
    nestError?: unknown,
  ): Promise<OutgoingMessage> {
    const sequence =
      this.streams.get(delivery)?.sentCount ?? (wantsStream(delivery, this.rules.isNest) ? 0 : undefined);
    return this.encoder.encode(delivery, { failure, nestError, isLast: true, sequence });
  }

  private async sendValue(delivery: Delivery, stream: ReplyStream, value: unknown): Promise<void> {
    if (value instanceof Outcome) throw value;
    // On a stuck link, streams that are given up one after another must not each leave a value in the buffer.
    const opening = this.openCalls.get(delivery)?.unwrittenOpening;
    if (opening) await opening;
    const reply = { result: { value }, isLast: false, sequence: stream.sentCount };
    const message = await this.encoder.encode(delivery, reply);
    if (stream.isEnded || !delivery.isHeld) return;
    stream.sent(message.body.length);
    const error = await this.send(delivery, message);
    if (error?.maybeDelivered === false) stream.unsent(message.body.length);
    if (error) throw error;
  }

  /** Sends the last reply. A request whose reply goes to a queue is acked only when that reply is safe. */
  private answer<T extends Result>(
    delivery: Delivery,
    message: OutgoingMessage,
    result: T,
  ): T | Promise<T | Failure> {
    const { deps } = this;
    const report = (error: RabbitError | undefined): T => {
      if (error) deps.log.warn(`The reply to ${describeDelivery(delivery)} was not sent: ${error.message}`);
      return result;
    };
    if (delivery.isDone) return result;
    if (canRunAhead(deps, message)) {
      this.write(delivery, message, report);
      return result;
    }
    const { replyTo = '', expiration } = delivery.message.properties;
    const isFleeting = expiration !== undefined || isDirectReply(replyTo) || replyTo.startsWith('amq.gen-');
    return this.send(delivery, message).then((error) => {
      if (!error || isFleeting) return report(error);
      const failure = { kind: 'error', error: `its reply was not stored: ${error.message}` } as const;
      return { ...failure, outcome: error.code === 'UNROUTABLE' ? Outcome.poison() : Outcome.republish() };
    });
  }

  private send(delivery: Delivery, message: OutgoingMessage): Promise<RabbitError | undefined> {
    return new Promise((resolve) => this.write(delivery, message, resolve));
  }

  /** `done` is called once: for a queue when the reply is confirmed and routed, else when it is written. */
  private write(delivery: Delivery, message: OutgoingMessage, done: (error?: RabbitError) => void): void {
    const { writer, controlChannel, confirmed, timeoutMs } = this.deps;
    if (!isDirectReply(message.routingKey)) confirmed.submit({ message, needs: NO_NEEDS, timeoutMs, done });
    else if (this.openCalls.has(delivery)) controlChannel.writer.write(message, done);
    else writer.write(message, done);
  }
}
