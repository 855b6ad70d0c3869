import { performance } from 'node:perf_hooks';
import type { BodyCodecs } from '../../codecs/body-codecs.js';
import type { ChurnMap } from '../../collections/churn-map.js';
import type { Deadline, Deadlines } from '../../async/deadlines.js';
import { RabbitError, type RabbitErrorCode } from '../../message/errors.js';
import { leave } from '../../collections/fifo.js';
import { describeRoute, type OutgoingMessage, type WireMessage } from '../../message/message.js';
import { errorText } from '../../logging/text.js';
import { ignore, onAbort } from '../../async/waiting.js';
import { type Declaration, NO_NEEDS } from '../../topology/declaration.js';
import type { Sender } from '../../publishing/sending/sender.js';
import type { PendingPublish, PublishRequest } from '../../publishing/sending/pending-publish.js';
import type { Expectation } from './expectation.js';
import type { Reply } from '../wire/reply-format.js';

export interface CallObserver {
  next(value: unknown): void;
  error(error: RabbitError): void;
  complete(): void;
}

export interface CallDeps {
  readonly sender: Sender;
  readonly pending: ChurnMap<string, Call>;
  readonly codecs: BodyCodecs;
  readonly deadlines: Deadlines;
  readonly redactPayload: boolean;
}

/** One request, from its sending until its last reply, its failure or its abandonment. It ends once. */
export class Call implements PublishRequest {
  readonly needs: readonly Declaration[] = NO_NEEDS;
  /** The call keeps the deadline, so the request needs none. */
  readonly timeoutMs: number = 0;
  /** The channel that it was written on, which is the only one that its replies can reach. */
  publishChannel: object | undefined;
  watched: ((error?: RabbitError) => void) | undefined;
  private publish: PendingPublish | undefined;
  private deadline: Deadline | undefined;
  private unwatch: (() => void) | undefined;
  private isEnded: boolean = false;
  private received: number = 0;
  private last: unknown;
  /** Replies whose validation is pending, so that later ones wait their turn. */
  private reading: Promise<void> | undefined;

  constructor(
    private readonly id: string,
    readonly message: OutgoingMessage,
    readonly precondition: Promise<unknown> | undefined,
    private readonly remainingMs: number,
    private readonly expectation: Expectation,
    /** Whether each value is wanted, or only the last. */
    private readonly isStream: boolean,
    private readonly observer: CallObserver,
    private readonly deps: CallDeps,
  ) {}

  start(signal: AbortSignal | undefined): void {
    this.precondition?.catch(ignore);
    if (signal) this.watch(signal);
    if (this.isEnded) return;
    this.deps.pending.set(this.id, this);
    this.deadline = this.deps.deadlines.set(this.remainingMs, this);
    this.message.properties.expiration = String(this.remainingMs);
    this.publish = this.deps.sender.submit(this);
  }

  writing(publishChannel: object): void {
    this.publishChannel = publishChannel;
    // It waited in the buffer, so it has less time left in the broker.
    if (!this.publish || !this.deadline) return;
    const leftMs = Math.ceil((this.deadline.value.dueAt - performance.now()) / 10) * 10;
    this.message.properties.expiration = String(Math.min(Math.max(leftMs, 1), this.remainingMs));
  }

  done(error?: RabbitError): void {
    if (error) this.end(error);
  }

  expire(): void {
    const { unavailableReason } = this.deps.sender;
    const waited = `${this.remainingMs} ms`;
    if (!this.publishChannel)
      this.fail(
        'TIMEOUT',
        `it was not sent within ${waited}: ${unavailableReason ?? 'the broker did not answer'}`,
      );
    else
      this.fail(
        'RPC_TIMEOUT',
        `no reply came within ${waited}${unavailableReason ? `; ${unavailableReason}` : ''}`,
      );
  }

  replied(message: WireMessage): void {
    const { dialect, format } = this.expectation;
    let reply: Reply;
    try {
      reply = dialect.read(message, this.deps.codecs, format);
    } catch (error) {
      return this.refuse(error);
    }
    const expected = this.received++;
    if (reply.sequence !== undefined && reply.sequence !== expected) {
      return this.fail(
        'INVALID_REPLY',
        `reply ${expected} of the stream was due, and ${reply.sequence} came`,
      );
    }
    if (this.isStream && !reply.isLast) {
      leave(this.deadline);
      this.deadline = this.deps.deadlines.set(this.remainingMs, this);
    }
    this.reading = this.reading ? this.reading.then(this.take.bind(this, reply)) : this.take(reply);
  }

  fail(code: RabbitErrorCode, why: string, cause?: unknown, remote?: Reply['failure']): void {
    if (this.isEnded) return;
    const message = `The call to ${describeRoute(this.message)} failed: ${why}`;
    this.end(
      new RabbitError(code, message, { cause, remote, maybeDelivered: this.publishChannel !== undefined }),
    );
  }

  abandon(): void {
    this.fail('ABORTED', 'it was unsubscribed');
  }

  private watch(signal: AbortSignal): void {
    const abort = (): void => this.fail('ABORTED', 'its signal was aborted', signal.reason);
    if (signal.aborted) abort();
    else this.unwatch = onAbort(signal, abort);
  }

  private take(reply: Reply): Promise<void> | undefined {
    const { result, failure } = reply;
    const { check } = this.expectation;
    try {
      const checked = result && check ? check(result.value, this.deps.redactPayload) : result?.value;
      if (failure) this.fail('REMOTE_ERROR', `${failure.code}: ${failure.message}`, undefined, failure);
      else if (checked instanceof Promise)
        return checked.then(this.accept.bind(this, reply), this.refuse.bind(this));
      else this.accept(reply, checked);
    } catch (error) {
      this.refuse(error);
    }
    return undefined;
  }

  private accept({ result, isLast }: Reply, value: unknown): void {
    if (this.isEnded) return;
    if (result && this.isStream) this.observer.next(value);
    else if (result) this.last = value;
    if (isLast) this.end();
  }

  private refuse(error: unknown): void {
    this.fail('INVALID_REPLY', errorText(error), error);
  }

  private end(error?: RabbitError): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.deps.pending.delete(this.id);
    leave(this.deadline);
    this.unwatch?.();
    // A request that is still in the buffer must never be sent.
    this.publish?.end();
    this.watched?.(error);
    if (error) return this.observer.error(error);
    if (!this.isStream) this.observer.next(this.last);
    this.observer.complete();
  }
}
