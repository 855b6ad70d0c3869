import { brokerReply, DIRECT_REPLY_TO, isBrokerReply } from '../../broker/port.js';
import type { Topology } from '../../broker/topology/topology.js';
import type { OutgoingMessage, WireMessage } from '../../messages/message.js';
import type { Notify } from '../../messages/notices.js';
import type { Clock } from '../../primitives/clock.js';
import type { Deadlines } from '../../primitives/deadlines.js';
import { hasCode, ignore, type RabbitError, type RabbitErrorCode } from '../../primitives/errors.js';
import type { ExchangeVerifier, SenderPolicy } from './channel-pool.js';
import type { PendingPublish, RoutedMessage } from './pending-publish.js';
import type { Answer } from './publish-channel.js';
import type { PublishReadiness } from './publish-readiness.js';

/** What all senders of a connection share. */
export interface SenderDeps {
  readonly clock: Clock;
  readonly readiness: PublishReadiness;
  readonly topology: Topology;
  readonly deadlines: Deadlines;
  readonly notify: Notify;
}

interface WaitingLine {
  /** Puts the message first in its route again. */
  requeue(publish: PendingPublish): void;
  /** Goes on with the message's route, which the message may have been holding up. */
  wake(publish: PendingPublish): void;
}

const NACK_PAUSE_MS = 50;
const NACK_CAUSE = 'the broker refused it (nack); a queue may be full or failing';

/** Decides what each answer of the broker, or the lack of one, means for a message. */
export class ConfirmPolicy {
  constructor(
    private readonly policy: SenderPolicy,
    private readonly deps: SenderDeps,
    private readonly verifier: ExchangeVerifier,
    private readonly line: WaitingLine,
  ) {}

  answered(publish: PendingPublish, answer: Answer): void {
    if (answer === 'accepted') this.accepted(publish);
    else if (answer === 'nacked') this.nacked(publish);
    else this.returned(publish);
  }

  /** A channel has ended before the broker answered these messages. */
  lost(unanswered: readonly PendingPublish[], error: RabbitError): void {
    const fault = messageFaultCode(error);
    const reply = brokerReply(error);
    const topicExchange = reply?.kind === 'no-topic-permission' ? reply.exchange : undefined;
    // The message that made the broker close the channel was never confirmed, so a lone message is to blame.
    const isCertain = fault !== undefined && unanswered.length === 1;
    const neverWorked = hasCode(error, 'NOT_FOUND', 'ACCESS_REFUSED') && topicExchange === undefined;
    const wasVerified = unanswered.some(({ request }) => this.verifier.isVerified(request.message));
    if (topicExchange !== undefined) this.verifier.verifyEachKeyOf(topicExchange);

    for (const publish of unanswered.toReversed()) {
      if (fault) this.verifier.forget(publish.request.message);
      if (!isCertain && (this.policy.resend || wasVerified || !neverWorked)) publish.setDoubt('lost');
      if (publish.isEnded) continue;
      if (isCertain || !this.policy.resend) {
        if (fault === 'EXCHANGE_NOT_FOUND' && this.redeclare(publish)) continue;
        publish.fail(fault ?? lossCode(error), error.message, error);
      } else {
        // One of these messages closed the channel. Sent alone, each of them can harm only itself.
        if (hasCode(error, 'PRECONDITION_FAILED')) publish.countSetback('closed-a-channel');
        this.line.requeue(publish);
      }
    }
  }

  private accepted(publish: PendingPublish): void {
    const need = publish.request.needs[0];
    if (need?.kind === 'queue' && need.role) this.deps.topology.keeper.used(need);
    publish.end();
  }

  private returned(publish: PendingPublish): void {
    if (isOptionalEvent(publish.request)) {
      reportReturn(this.deps.notify, 'unrouted', publish.request.message);
      return publish.end();
    }
    const { exchange, properties } = publish.request.message;
    const hasOwnQueue = publish.request.needs.some(({ kind }) => kind === 'queue');
    if (!publish.isEnded && hasOwnQueue && this.redeclare(publish)) return;
    reportReturn(this.deps.notify, 'returned', publish.request.message);
    const why = exchange === '' ? 'the queue does not exist' : 'no queue is bound for that key';
    publish.fail(properties.replyTo === DIRECT_REPLY_TO ? 'NO_RESPONDER' : 'UNROUTABLE', why);
  }

  private nacked(publish: PendingPublish): void {
    if (publish.isEnded) return;
    const { exchange, properties } = publish.request.message;
    if (exchange !== '' || properties.headers?.CC || properties.headers?.BCC) {
      // Other queues may have taken it, so it is not sent again.
      publish.setDoubt('lost');
      return publish.fail('NACKED', NACK_CAUSE);
    }
    publish.setDoubt('nacked');
    if (publish.countSetback('nacked') < this.policy.sendAttempts) this.sendAgain(publish);
    else void this.lastAttemptNacked(publish);
  }

  private async lastAttemptNacked(publish: PendingPublish): Promise<void> {
    const { topology } = this.deps;
    const { message, needs } = publish.request;
    // The check may itself wait until the queue runs.
    const mayBeStarting = needs.some((need) => topology.mayBeStarting(need));
    const status = await topology.checkQueue(message.routingKey).catch(ignore);
    if (publish.isEnded) return;
    // A queue that is alive has turned the message down. One that died may have stored it first.
    if (status) publish.setDoubt('none');
    // An empty queue is not full. One with messages may have started since the nack, so it gets one more try.
    const isStarting = status !== undefined && mayBeStarting;
    if (isStarting && (status.messageCount === 0 || publish.countSetback('queue-starting') === 1))
      this.sendAgain(publish);
    else publish.fail('NACKED', NACK_CAUSE);
  }

  private sendAgain(publish: PendingPublish): void {
    publish.pause();
    this.line.requeue(publish);
    this.deps.deadlines.set(NACK_PAUSE_MS, { expire: () => (publish.resume(), this.line.wake(publish)) });
  }

  /** The message's queue or exchange may have been deleted since it was declared, so it gets one more try. */
  private redeclare(publish: PendingPublish): boolean {
    const { needs } = publish.request;
    if (!needs.some(({ mode }) => mode === 'assert') || publish.countSetback('destination-missing') > 1)
      return false;
    this.deps.topology.forgetMissing(needs);
    if (needs.length === 1) this.deps.topology.lostExchanges.foundGone(needs[0]!);
    this.line.requeue(publish);
    return true;
  }
}

/** The code for a channel that the broker closed because of a message, or `undefined` for any other end. */
export function messageFaultCode(error: RabbitError): RabbitErrorCode | undefined {
  if (error.code === 'NOT_FOUND') return 'EXCHANGE_NOT_FOUND';
  if (error.code === 'ACCESS_REFUSED') return 'ACCESS_REFUSED';
  if (error.code !== 'PRECONDITION_FAILED') return undefined;
  if (isBrokerReply(error, 'message-too-large')) return 'TOO_LARGE';
  return isBrokerReply(error, 'wrong-user-id') ? 'ACCESS_REFUSED' : 'INVALID_MESSAGE';
}

export function lossCode(error: RabbitError): RabbitErrorCode {
  return error.code === 'CLOSED' ? 'CLOSED' : 'CONNECTION_LOST';
}

/** An event that may reach no queue is written as mandatory all the same, since only a return shows that it reached none. */
export function isOptionalEvent({ message, needs }: RoutedMessage): boolean {
  return !message.mandatory && needs[0]?.kind === 'exchange';
}

/** The message as the broker gets it: under a temporary queue's present name, or mandatory if it is an optional event. */
export function asWritten(request: RoutedMessage, topology: Topology): OutgoingMessage {
  const { message } = request;
  const { exchange, routingKey } = message;
  if (isOptionalEvent(request))
    return { exchange, routingKey, body: message.body, properties: message.properties, mandatory: true };
  const queue = exchange === '' ? topology.presentName(routingKey) : routingKey;
  return queue === routingKey ? message : { ...message, routingKey: queue };
}

export function reportReturn(notify: Notify, type: 'returned' | 'unrouted', message: WireMessage): void {
  const { exchange, routingKey, properties } = message;
  notify({ type, exchange, routingKey, messageId: properties.messageId });
}
