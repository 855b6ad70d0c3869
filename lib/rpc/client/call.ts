import { NO_NEEDS } from '../../broker/topology/declaration.js';
import { describeRoute, type OutgoingMessage, type WireMessage } from '../../messages/message.js';
import { onAbort } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import type { Deadline } from '../../primitives/deadlines.js';
import { ignore, RabbitError, type RabbitErrorCode } from '../../primitives/errors.js';
import type { ChurnMap } from '../../primitives/message-maps.js';
import type { BuiltMessage } from '../../publishing/building/message-builder.js';
import type { PendingPublish, PublishRequest } from '../../publishing/sending/pending-publish.js';
import type { Sender } from '../../publishing/sending/sender.js';
import {
  callerMessage,
  type ControlOffer,
  type Opening,
  readOpening,
  type ServerHandle,
} from '../wire/control.js';
import type { DirectWriter } from '../wire/direct-replies.js';
import type { Reply, ReplyDeps } from '../wire/reply-format.js';
import { type Expectation, type ReplyListener, ReplyReader } from './reply-reader.js';

export interface CallObserver {
  /** `bytes` is the size of a streamed value's body. */
  next(value: unknown, bytes?: number): void;
  error(error: RabbitError): void;
  complete(): void;
}

export interface CallTiming {
  /** Bounds a call, or each silence of a stream. */
  readonly timeoutMs: number;
  /** Bounds the whole of a stream that has a deadline. */
  readonly totalMs: number | undefined;
}

export interface CallPlan {
  readonly id: string;
  readonly timing: CallTiming;
  readonly expectation: Expectation;
  /** Whether each value is wanted, or only the last. */
  readonly isStream: boolean;
  /** Set for a call that can be cancelled. */
  readonly offer: ControlOffer | undefined;
}

export interface CallDeps extends ReplyDeps {
  readonly writer: DirectWriter;
  readonly sender: Sender;
  readonly pending: ChurnMap<string, PendingRequest>;
}

/** A call or a gather that waits for replies. */
export interface PendingRequest {
  /** The channel that the request was written on, which is the only one that its replies can reach. */
  readonly publishChannel: object | undefined;
  /** Whether a server has said where a cancel would reach it. */
  readonly isOpen: boolean;
  replied(message: WireMessage): void;
  fail(code: RabbitErrorCode, why: string, cause?: unknown): void;
  abandon(): void;
}

/** One request, from its sending until its last reply, its failure or its abandonment. A call ends once. */
export class Call implements PublishRequest, PendingRequest, ReplyListener {
  readonly message: OutgoingMessage;
  readonly precondition: Promise<unknown> | undefined;
  readonly needs: PublishRequest['needs'] = NO_NEEDS;
  /** The call keeps the deadline, so the request needs none. */
  readonly timeoutMs: number = 0;
  publishChannel: object | undefined;
  private readonly reader: ReplyReader;
  private readonly control: CallControl | undefined;
  private publish: PendingPublish | undefined;
  /** Ends a silence, and is unset while the server waits for credit. */
  private silence: Deadline | undefined;
  private streamDeadline: Deadline | undefined;
  private unwatch: (() => void) | undefined;
  private isEnded: boolean = false;
  private arrivedCount: number = 0;
  private acceptedCount: number = 0;
  private last: unknown;
  /** The queue that the first opening named. */
  private queue: string | undefined;

  constructor(
    readonly plan: CallPlan,
    private readonly request: BuiltMessage,
    private readonly observer: CallObserver,
    private readonly deps: CallDeps,
  ) {
    this.message = request.message;
    this.precondition = request.ready;
    this.reader = new ReplyReader(plan.expectation, plan.offer?.window ?? 0, this, deps);
    this.control = plan.offer && new CallControl(plan.offer, deps);
  }

  get isOpen(): boolean {
    return this.control?.isOpen ?? false;
  }

  start(signal: AbortSignal | undefined): void {
    const { id, timing } = this.plan;
    const { pending, deadlines, sender } = this.deps;
    if (signal?.aborted) return this.abort(signal);
    if (signal) this.unwatch = onAbort(signal, this.abort.bind(this, signal));
    pending.set(id, this);
    this.silence = deadlines.set(timing.timeoutMs, this);
    if (timing.totalMs !== undefined) {
      const expire = (): void => this.timeOut('the stream had not ended at its deadline');
      this.streamDeadline = deadlines.set(timing.totalMs, { expire });
    }
    this.publish = sender.submit(this);
  }

  writing(publishChannel: object): void {
    this.publishChannel = publishChannel;
    const waited = this.publish && this.silence;
    this.message.properties.expiration = expirationOf(this.plan.timing, waited, this.deps.clock);
  }

  done(error?: RabbitError): void {
    if (error) this.end(error);
  }

  expire(): void {
    const within = `within ${this.plan.timing.timeoutMs} ms`;
    if (!this.reader.isBusy) return this.timeOut(`no reply came ${within}`);
    this.timeOut(`a reply came, but its schema or the incoming middleware did not finish ${within}`);
  }

  replied(message: WireMessage): void {
    const opening = this.control && readOpening(message.properties);
    if (opening) return this.opened(opening);
    this.arrivedCount++;
    this.reader.add(message);
  }

  accept({ result, failure, isLast }: Reply, value: unknown, bytes: number): void {
    if (this.isEnded) return;
    if (failure || isLast) this.control?.close('answered');
    if (failure) return this.fail('REMOTE_ERROR', `${failure.code}: ${failure.message}`, undefined, failure);
    this.acceptedCount++;
    if (this.plan.isStream && !isLast) this.restartSilence();
    if (result && this.plan.isStream) this.observer.next(value, bytes);
    else if (result) this.last = value;
    if (isLast) this.end();
  }

  /** A server that has opened the call numbers its replies correctly, so it has lost those that are missing. */
  outOfSequence(why: string): void {
    if (this.isOpen) this.fail('CONNECTION_LOST', `its server was lost on the way${this.otherCause}: ${why}`);
    else this.fail('INVALID_REPLY', `its server was lost or ran the request again${this.otherCause}: ${why}`);
  }

  /** The reader of an iteration has taken a value, which may earn the server more credit. */
  valueRead(): void {
    if (this.isEnded) return;
    this.control?.valueRead();
    if (!this.silence) this.restartSilence();
  }

  fail(code: RabbitErrorCode, why: string, cause?: unknown, remote?: Reply['failure']): void {
    if (this.isEnded) return;
    const message = `The call to ${describeRoute(this.message)} failed: ${why}`;
    const maybeDelivered = this.publishChannel !== undefined;
    this.end(new RabbitError(code, message, { cause, remote, maybeDelivered }));
  }

  abandon(): void {
    this.fail('ABORTED', 'it was unsubscribed');
  }

  private opened(opening: Opening): void {
    this.control?.opened(opening);
    const { queue } = opening;
    this.queue ??= queue;
    if (queue !== undefined && queue !== this.queue) {
      const queues = `both queue "${this.queue}" and queue "${queue}" answer it`;
      // For a call that wants one value, the first reply wins.
      if (this.plan.isStream) this.fail('INVALID_REPLY', `${queues}, and a stream must have one responder`);
      return;
    }
    if (opening.sequence === this.arrivedCount) return;
    const gap = `${this.arrivedCount} values had come, and the server went on from ${opening.sequence}`;
    this.fail('CONNECTION_LOST', `its server was lost or ran the request again${this.otherCause}: ${gap}`);
  }

  /** Replies do not say who sent them, so without a queue's name two responders look like one that started again. */
  private get otherCause(): string {
    const mayHaveSeveral = this.message.exchange !== '' && this.queue === undefined;
    return mayHaveSeveral ? ', or several queues answer it, and a stream must have one responder' : '';
  }

  private restartSilence(): void {
    this.silence?.cancel();
    this.silence = this.control?.isOutOfCredit(this.acceptedCount)
      ? undefined
      : this.deps.deadlines.set(this.plan.timing.timeoutMs, this);
  }

  private timeOut(why: string): void {
    const { unavailableReason } = this.deps.sender;
    if (this.publishChannel)
      return this.fail('RPC_TIMEOUT', unavailableReason ? `${why}; ${unavailableReason}` : why);
    this.fail('TIMEOUT', whyUnsent(this, this.plan.timing.timeoutMs, unavailableReason));
  }

  private abort(signal: AbortSignal): void {
    this.fail('ABORTED', 'its signal was aborted', signal.reason);
  }

  private end(error?: RabbitError): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.deps.pending.delete(this.plan.id);
    this.silence?.cancel();
    this.streamDeadline?.cancel();
    this.unwatch?.();
    this.reader.stop(error);
    this.control?.close(error?.code === 'RPC_TIMEOUT' ? 'timed-out' : 'abandoned');
    // A request that is still in the buffer must never be sent.
    this.publish?.end();
    this.request.watched?.(error);
    if (error) return this.observer.error(error);
    if (!this.plan.isStream) this.observer.next(this.last);
    this.observer.complete();
  }
}

/** A request that has `waited` in the buffer, under that deadline, has less time left in the broker. */
export function expirationOf({ timeoutMs }: CallTiming, waited: Deadline | undefined, clock: Clock): string {
  const leftMs = waited ? Math.ceil((waited.value.dueAt - clock.elapsed()) / 10) * 10 : timeoutMs;
  return String(Math.max(Math.min(timeoutMs, leftMs), 1));
}

export function whyUnsent(
  request: PublishRequest,
  timeoutMs: number,
  unavailableReason: string | undefined,
): string {
  const preparing = request.precondition && 'its schema or an outgoing middleware may not have finished';
  return `it was not sent within ${timeoutMs} ms: ${unavailableReason ?? preparing ?? 'the broker did not answer'}`;
}

/** Credit is sent each time this part of the window has been read, so that the server seldom has to wait for it. */
const CREDITS_PER_WINDOW = 4;

export function cancelAt(server: ServerHandle, writer: DirectWriter, isTimeout: boolean = false): void {
  // If the cancel is lost, the server still stops, when the keep-alives do.
  writer.write(callerMessage(server, { type: 'cancel', isTimeout }), ignore);
}

/** The caller's half of a cancellable call, which sends the keep-alives, the credit and the cancel. */
export class CallControl {
  /** There are several when an exchange routed the request to several queues, or the broker delivered it again. */
  private readonly servers = new Map<string, ServerHandle>();
  /** How many values the server has been allowed in all. */
  private limit: number | undefined;
  private readCount: number = 0;
  private nextKeepAlive: Deadline | undefined;
  private unwrittenCount: number = 0;
  private isSendDue: boolean = false;

  constructor(
    private readonly offer: ControlOffer,
    private readonly deps: CallDeps,
  ) {
    this.limit = offer.window;
  }

  get isOpen(): boolean {
    return this.servers.size > 0;
  }

  opened(server: ServerHandle): void {
    const isFirst = this.servers.size === 0;
    this.servers.set(server.id, server);
    // A later opening follows a lost channel, which may have swallowed a credit.
    if (isFirst) this.scheduleKeepAlive();
    else this.send();
  }

  /** Whether the server is silent only because it may send no more. */
  isOutOfCredit(receivedCount: number): boolean {
    return this.isOpen && receivedCount === this.limit;
  }

  /** The reader has taken a value. */
  valueRead(): void {
    const { window } = this.offer;
    if (window === undefined || this.limit === undefined) return;
    const limit = ++this.readCount + window;
    if (limit - this.limit < window / CREDITS_PER_WINDOW) return;
    this.limit = limit;
    this.send();
  }

  /** After the last reply, a lone server needs no cancel. */
  close(ending: 'answered' | 'timed-out' | 'abandoned'): void {
    this.nextKeepAlive?.cancel();
    if (ending !== 'answered' || this.servers.size > 1)
      for (const server of this.servers.values()) cancelAt(server, this.deps.writer, ending === 'timed-out');
    this.servers.clear();
  }

  expire(): void {
    this.scheduleKeepAlive();
    this.send();
  }

  private scheduleKeepAlive(): void {
    this.nextKeepAlive = this.deps.deadlines.set(Math.ceil(this.offer.timeoutMs / 3), this);
  }

  /** Each keep-alive states the whole limit, so those that fall due while one is unwritten become one. */
  private send(): void {
    this.isSendDue = this.unwrittenCount > 0;
    if (this.isSendDue) return;
    this.unwrittenCount = this.servers.size;
    for (const server of this.servers.values()) {
      this.deps.writer.write(callerMessage(server, { type: 'keep-alive', limit: this.limit }), () => {
        if (--this.unwrittenCount === 0 && this.isSendDue) this.send();
      });
    }
  }
}
