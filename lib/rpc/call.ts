import { performance } from 'node:perf_hooks';
import type { BodyCodecs } from '../codecs/body-codecs.js';
import type { ChurnMap } from '../core/churn-map.js';
import type { Deadline, Deadlines } from '../core/deadlines.js';
import { RabbitError, type RabbitErrorCode } from '../core/errors.js';
import { leave } from '../core/fifo.js';
import { describeRoute, type OutgoingMessage, type WireMessage } from '../core/message.js';
import { errorText } from '../core/text.js';
import { ignore, onAbort } from '../core/waiting.js';
import { type Need, NO_NEEDS } from '../publishing/destinations.js';
import type { Outbox } from '../publishing/outbox.js';
import type { Publication, PublishRequest } from '../publishing/publication.js';
import type { Expectation } from './expectation.js';
import type { Reply } from './reply-format.js';

export interface CallObserver {
  next(value: unknown): void;
  error(error: RabbitError): void;
  complete(): void;
}

export interface CallParts {
  readonly outbox: Outbox;
  readonly pending: ChurnMap<string, Call>;
  readonly codecs: BodyCodecs;
  readonly deadlines: Deadlines;
  readonly redactPayload: boolean;
}

/** One request, from its sending until its last reply, its failure or its abandonment. It ends once. */
export class Call implements PublishRequest {
  readonly needs: readonly Need[] = NO_NEEDS;
  /** The call keeps the deadline, so the request needs none. */
  readonly timeoutMs: number = 0;
  /** The channel that it was written on, which is the only one that its replies can reach. */
  lane: object | undefined;
  watched: ((error?: RabbitError) => void) | undefined;
  private publication: Publication | undefined;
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
    private readonly patienceMs: number,
    private readonly expectation: Expectation,
    /** Whether each value is wanted, or only the last. */
    private readonly isStream: boolean,
    private readonly observer: CallObserver,
    private readonly parts: CallParts,
  ) {}

  start(signal: AbortSignal | undefined): void {
    this.precondition?.catch(ignore);
    if (signal) this.watch(signal);
    if (this.isEnded) return;
    this.parts.pending.set(this.id, this);
    this.deadline = this.parts.deadlines.set(this.patienceMs, this);
    this.message.properties.expiration = String(this.patienceMs);
    this.publication = this.parts.outbox.submit(this);
  }

  writing(lane: object): void {
    this.lane = lane;
    // It waited in the buffer, so it has less time left in the broker.
    if (!this.publication || !this.deadline) return;
    const leftMs = Math.ceil((this.deadline.value.dueAt - performance.now()) / 10) * 10;
    this.message.properties.expiration = String(Math.min(Math.max(leftMs, 1), this.patienceMs));
  }

  done(error?: RabbitError): void {
    if (error) this.end(error);
  }

  expire(): void {
    const { obstacle } = this.parts.outbox;
    const waited = `${this.patienceMs} ms`;
    if (!this.lane)
      this.fail('TIMEOUT', `it was not sent within ${waited}: ${obstacle ?? 'the broker did not answer'}`);
    else this.fail('RPC_TIMEOUT', `no reply came within ${waited}${obstacle ? `; ${obstacle}` : ''}`);
  }

  replied(message: WireMessage): void {
    const { dialect, format } = this.expectation;
    let reply: Reply;
    try {
      reply = dialect.read(message, this.parts.codecs, format);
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
      this.deadline = this.parts.deadlines.set(this.patienceMs, this);
    }
    this.reading = this.reading ? this.reading.then(this.take.bind(this, reply)) : this.take(reply);
  }

  fail(code: RabbitErrorCode, why: string, cause?: unknown, remote?: Reply['failure']): void {
    if (this.isEnded) return;
    const message = `The call to ${describeRoute(this.message)} failed: ${why}`;
    this.end(new RabbitError(code, message, { cause, remote, maybeDelivered: this.lane !== undefined }));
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
      const checked = result && check ? check(result.value, this.parts.redactPayload) : result?.value;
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
    this.parts.pending.delete(this.id);
    leave(this.deadline);
    this.unwatch?.();
    // A request that is still in the buffer must never be sent.
    this.publication?.end();
    this.watched?.(error);
    if (error) return this.observer.error(error);
    if (!this.isStream) this.observer.next(this.last);
    this.observer.complete();
  }
}
