import type { Deadlines } from '../../async/deadlines.js';
import { hasCode, type RabbitError, type RabbitErrorCode } from '../../message/errors.js';
import type { Notify } from '../../notices/notice.js';
import { DIRECT_REPLY_TO } from '../../transport/port.js';
import type { Clearances } from './clearances.js';
import type { Answer } from './confirm-window.js';
import type { Destinations } from '../building/destinations.js';
import type { PendingPublish } from './pending-publish.js';

export interface AnswerPolicy {
  /** Whether a message that was never answered is written again. */
  readonly resend: boolean;
  /** How often a message for one queue is written before a nack fails it. */
  readonly sendAttempts: number;
}

export interface AnswerDeps {
  readonly topology: Destinations;
  readonly deadlines: Deadlines;
  readonly notify: Notify;
}

export interface Line {
  /** Puts it first in its line again. */
  requeue(publish: PendingPublish): void;
  /** It is no longer held. */
  release(publish: PendingPublish): void;
}

const NACK_PAUSE_MS = 50;

/** Decides what each answer of the broker, or the lack of one, means for a publication. */
export class ConfirmPolicy {
  constructor(
    private readonly policy: AnswerPolicy,
    private readonly deps: AnswerDeps,
    private readonly clearances: Clearances,
    private readonly line: Line,
  ) {}

  answered(publish: PendingPublish, answer: Answer): void {
    if (answer === 'accepted') publish.end();
    else if (answer === 'nacked') this.nacked(publish);
    else this.returned(publish);
  }

  /** A channel ended with these unanswered. */
  lost(unanswered: readonly PendingPublish[], error: RabbitError): void {
    const refusal = refusalCode(error);
    const topicExchange = /access to topic .* in exchange '(.*?)' in vhost/s.exec(error.message)?.[1];
    // What made the broker close the channel was never confirmed, so a lone one is to blame.
    const isCertain = refusal !== undefined && unanswered.length === 1;
    const neverWorked = hasCode(error, 'NOT_FOUND', 'ACCESS_REFUSED') && topicExchange === undefined;
    const wasCleared = unanswered.some(({ request }) => this.clearances.has(request.message));
    if (topicExchange !== undefined) this.clearances.requireForEachKey(topicExchange);

    for (const publish of unanswered.toReversed()) {
      if (refusal) this.clearances.revoke(publish.request.message);
      if (!isCertain && (this.policy.resend || wasCleared || !neverWorked)) publish.wasLost = true;
      if (publish.isEnded) continue;
      if (isCertain || !this.policy.resend) {
        if (refusal === 'EXCHANGE_NOT_FOUND' && this.redeclare(publish)) continue;
        publish.fail(refusal ?? lossCode(error), error.message, error);
      } else {
        publish.goesAlone ||= hasCode(error, 'PRECONDITION_FAILED');
        this.line.requeue(publish);
      }
    }
  }

  private returned(publish: PendingPublish): void {
    const { exchange, routingKey, properties } = publish.request.message;
    const hasOwnQueue = publish.request.needs.some(({ kind }) => kind === 'queue');
    if (!publish.isEnded && hasOwnQueue && this.redeclare(publish)) return;
    this.deps.notify({ type: 'returned', exchange, routingKey, messageId: properties.messageId });
    const why = exchange === '' ? 'the queue does not exist' : 'no queue is bound for that key';
    publish.fail(properties.replyTo === DIRECT_REPLY_TO ? 'NO_RESPONDER' : 'UNROUTABLE', why);
  }

  private nacked(publish: PendingPublish): void {
    if (publish.isEnded) return;
    const { exchange, routingKey, properties } = publish.request.message;
    const why = 'the broker refused it (nack); a queue may be full or failing';
    if (exchange !== '' || properties.headers?.CC || properties.headers?.BCC) {
      // Other queues may have taken it, so it is not sent again.
      publish.wasLost = true;
      return publish.fail('NACKED', why);
    }
    publish.isNackInDoubt = true;
    if (++publish.nacks < this.policy.sendAttempts) {
      publish.isHeld = true;
      this.line.requeue(publish);
      this.deps.deadlines.set(NACK_PAUSE_MS, { expire: () => this.line.release(publish) });
      return;
    }
    // A queue that is alive has turned the message down. One that died may have stored it first.
    void this.deps.topology
      .checkQueue(routingKey)
      .then(() => (publish.isNackInDoubt = false))
      .finally(() => publish.fail('NACKED', why))
      .catch(() => undefined);
  }

  /** What it needs may have been deleted since it was declared. */
  private redeclare(publish: PendingPublish): boolean {
    const { needs } = publish.request;
    if (publish.wasRedeclared || !needs.some(({ mode }) => mode === 'assert')) return false;
    publish.wasRedeclared = true;
    this.deps.topology.forget(needs);
    this.line.requeue(publish);
    return true;
  }
}

/** What the sender is told when the broker closed a channel over a message. */
export function refusalCode(error: RabbitError): RabbitErrorCode | undefined {
  if (error.code === 'NOT_FOUND') return 'EXCHANGE_NOT_FOUND';
  if (error.code === 'ACCESS_REFUSED') return 'ACCESS_REFUSED';
  if (error.code !== 'PRECONDITION_FAILED') return undefined;
  if (error.message.includes('message size')) return 'TOO_LARGE';
  return error.message.includes('user_id') ? 'ACCESS_REFUSED' : 'INVALID_MESSAGE';
}

export function lossCode(error: RabbitError): RabbitErrorCode {
  return error.code === 'CLOSED' ? 'CLOSED' : 'CONNECTION_LOST';
}
