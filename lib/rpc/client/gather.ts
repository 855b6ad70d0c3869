import { NO_NEEDS } from '../../broker/topology/declaration.js';
import { describeRoute, type OutgoingMessage, type WireMessage } from '../../messages/message.js';
import { onAbort } from '../../primitives/async.js';
import type { Deadline } from '../../primitives/deadlines.js';
import { RabbitError, type RabbitErrorCode, refusal } from '../../primitives/errors.js';
import type { BuiltMessage } from '../../publishing/building/message-builder.js';
import type { PendingPublish, PublishRequest } from '../../publishing/sending/pending-publish.js';
import { CallHeader, readOpening } from '../wire/control.js';
import type { Reply } from '../wire/reply-format.js';
import {
  CallControl,
  type CallDeps,
  type CallObserver,
  type CallPlan,
  expirationOf,
  type PendingRequest,
  whyUnsent,
} from './call.js';
import { ReplyReader } from './reply-reader.js';

/** What one responder gave. The `error` is the one that `rpc.call` would have failed with. */
export type GatherAnswer<Value = unknown> =
  { readonly ok: true; readonly value: Value } | { readonly ok: false; readonly error: RabbitError };

export interface GatherPlan extends CallPlan {
  /** The gather completes at this many answers. */
  readonly count: number;
  /** The queue that the caller named, if the request goes to that queue's broadcast exchange. */
  readonly queue: string | undefined;
}

/** One request that many may answer, from its sending until its count, its deadline or its failure. A gather ends once. */
export class Gather implements PublishRequest, PendingRequest {
  readonly message: OutgoingMessage;
  readonly precondition: Promise<unknown> | undefined;
  readonly needs: PublishRequest['needs'] = NO_NEEDS;
  /** The gather keeps the deadline, so the request needs none. */
  readonly timeoutMs: number = 0;
  publishChannel: object | undefined;
  private readonly control: CallControl | undefined;
  private readonly responders = new Set<string>();
  /** One for each reply that is being read, so that a slow or a bad reply harms no other. */
  private readonly readers = new Set<ReplyReader>();
  private publish: PendingPublish | undefined;
  private deadline: Deadline | undefined;
  private unwatch: (() => void) | undefined;
  /** Whether a confirm or a reply has shown that some queue took the request. */
  private isRouted: boolean = false;
  private nack: RabbitError | undefined;
  private answerCount: number = 0;
  private isEnded: boolean = false;

  constructor(
    private readonly plan: GatherPlan,
    private readonly request: BuiltMessage,
    private readonly observer: CallObserver,
    private readonly deps: CallDeps,
  ) {
    this.message = request.message;
    this.precondition = request.ready;
    this.control = plan.offer && new CallControl(plan.offer, deps);
  }

  get isOpen(): boolean {
    return this.control?.isOpen ?? false;
  }

  start(signal: AbortSignal | undefined): void {
    const { pending, deadlines, sender } = this.deps;
    const abort = (): void => this.fail('ABORTED', 'its signal was aborted', signal?.reason);
    if (signal?.aborted) return abort();
    if (signal) this.unwatch = onAbort(signal, abort);
    pending.set(this.plan.id, this);
    this.deadline = deadlines.set(this.plan.timing.timeoutMs, this);
    this.publish = sender.submit(this);
  }

  writing(publishChannel: object): void {
    this.publishChannel = publishChannel;
    const waited = this.publish && this.deadline;
    this.message.properties.expiration = expirationOf(this.plan.timing, waited, this.deps.clock);
  }

  done(error?: RabbitError): void {
    const { queue } = this.plan;
    if (!error) this.isRouted = true;
    // One full or failing queue makes the broker nack a request that the other queues have taken.
    else if (error.code === 'NACKED') this.nack = error;
    else if (queue !== undefined && (error.code === 'EXCHANGE_NOT_FOUND' || error.code === 'NO_RESPONDER')) {
      const why = 'no instance has an @RpcHandler with broadcast: true for it';
      this.end(refusal('NO_RESPONDER', `Gathering from ${this.subject} failed: ${why}`, error));
    } else this.end(error);
  }

  replied(message: WireMessage): void {
    this.isRouted = true;
    const opening = readOpening(message.properties);
    if (opening) return this.control?.opened(opening);
    const responder = message.properties.headers?.[CallHeader.responder];
    if (typeof responder === 'string') {
      // The broker delivered the request again, after the responder had answered and before its ack arrived.
      if (this.responders.has(responder)) return;
      this.responders.add(responder);
    }
    this.read(message);
  }

  /** A short list must mean that the others were silent, so any other known cause is an error. */
  expire(): void {
    const { timeoutMs } = this.plan.timing;
    const { unavailableReason } = this.deps.sender;
    if (!this.publishChannel) return this.fail('TIMEOUT', whyUnsent(this, timeoutMs, unavailableReason));
    const unread = `a reply came, but its schema or the incoming middleware did not finish within ${timeoutMs} ms`;
    for (const reader of this.readers) this.answer(reader, this.failure('RPC_TIMEOUT', unread));
    if (!this.isRouted && this.nack) return this.end(this.nack);
    const obstacle =
      unavailableReason ?? (this.isRouted ? undefined : 'the broker did not confirm the request');
    if (obstacle) this.fail('RPC_TIMEOUT', `its ${timeoutMs} ms are over, and ${obstacle}`);
    else this.end(undefined, 'timed-out');
  }

  fail(code: RabbitErrorCode, why: string, cause?: unknown): void {
    if (this.isEnded) return;
    const { answerCount } = this;
    const progress = answerCount === 0 ? '' : ` after ${answerCount} answer${answerCount === 1 ? '' : 's'}`;
    const message = `Gathering from ${this.subject} failed${progress}: ${why}`;
    const error = new RabbitError(code, message, {
      cause,
      maybeDelivered: this.publishChannel !== undefined,
    });
    this.end(error, code === 'RPC_TIMEOUT' ? 'timed-out' : 'abandoned');
  }

  abandon(): void {
    this.fail('ABORTED', 'it was unsubscribed');
  }

  private get subject(): string {
    const { queue } = this.plan;
    return describeRoute(queue === undefined ? this.message : { exchange: '', routingKey: queue });
  }

  private read(message: WireMessage): void {
    const fail = (...reason: Parameters<Gather['failure']>): void =>
      this.answer(reader, this.failure(...reason));
    const accept = ({ failure }: Reply, value: unknown): void => {
      if (failure) fail('REMOTE_ERROR', `${failure.code}: ${failure.message}`, undefined, failure);
      else this.answer(reader, { ok: true, value });
    };
    const listener = { accept, fail, outOfSequence: (why: string) => fail('INVALID_REPLY', why) };
    const reader: ReplyReader = new ReplyReader(this.plan.expectation, 0, listener, this.deps);
    this.readers.add(reader);
    reader.add(message);
  }

  private failure(
    code: RabbitErrorCode,
    why: string,
    cause?: unknown,
    remote?: Reply['failure'],
  ): GatherAnswer {
    const message = `A responder of ${this.subject} failed: ${why}`;
    return { ok: false, error: new RabbitError(code, message, { cause, remote, maybeDelivered: true }) };
  }

  private answer(reader: ReplyReader, answer: GatherAnswer): void {
    if (!this.readers.delete(reader)) return;
    if (!answer.ok) reader.stop(answer.error);
    if (++this.answerCount < this.plan.count) return this.observer.next(answer);
    // The gather has succeeded, even if the subscriber unsubscribes on this answer.
    this.release(undefined, 'abandoned');
    this.observer.next(answer);
    this.observer.complete();
  }

  private end(error: RabbitError | undefined, ending: 'timed-out' | 'abandoned' = 'abandoned'): void {
    if (this.isEnded) return;
    this.release(error, ending);
    if (error) this.observer.error(error);
    else this.observer.complete();
  }

  private release(error: RabbitError | undefined, ending: 'timed-out' | 'abandoned'): void {
    this.isEnded = true;
    this.deps.pending.delete(this.plan.id);
    this.deadline?.cancel();
    this.unwatch?.();
    const readers = [...this.readers];
    this.readers.clear();
    for (const reader of readers)
      reader.stop(error ?? new RabbitError('ABORTED', 'The gather has its answers'));
    this.control?.close(ending);
    // A request that is still in the buffer must never be sent.
    this.publish?.end();
    this.request.watched?.(error);
  }
}
