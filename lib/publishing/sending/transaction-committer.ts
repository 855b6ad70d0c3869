import { filter, firstValueFrom, of, timeout } from 'rxjs';
import { Semaphore } from '../../primitives/semaphore.js';
import { within } from '../../primitives/waiting.js';
import { isOutOfChannels } from '../../broker/connection/channel-shortage.js';
import { hasCode, isTransient, RabbitError, refusal } from '../../primitives/errors.js';
import { describeRoute, type WireMessage } from '../../messages/message.js';
import type { Declaration } from '../../broker/topology/declaration.js';
import { isBrokerReply } from '../../broker/broker-reply.js';
import { asRefusal } from '../building/message-builder.js';
import { lossCode, messageFaultCode } from './confirm-policy.js';
import { requireQueue } from './require-queue.js';
import type { SenderDeps } from './sender-setup.js';
import type { PublishRequest } from './pending-publish.js';
import { asMandatory, isOptionalEvent, reportUnrouted } from './unrouted-events.js';

type Entry = Pick<PublishRequest, 'message' | 'needs'>;

interface Progress {
  isLate: boolean;
  isCommitting: boolean;
  /** Why the last try was given up, for the timeout's message. */
  lastError?: RabbitError;
}

const MAX_OPEN_TRANSACTIONS = 32;
const RETRY_PAUSE_MS = 100;

/** Writes the messages of one AMQP transaction on a channel of their own, and commits them. */
export class TransactionCommitter {
  private readonly semaphore = new Semaphore(MAX_OPEN_TRANSACTIONS);

  constructor(private readonly deps: SenderDeps & { readonly timeoutMs: number }) {}

  commit(entries: readonly Entry[]): Promise<void> {
    const { readiness, timeoutMs } = this.deps;
    const progress: Progress = { isLate: false, isCommitting: false };
    return within(this.commitOrRedeclare(entries, progress), timeoutMs, () => {
      progress.isLate = true;
      const cause = readiness.unavailableReason ?? progress.lastError?.message ?? 'the broker did not answer';
      throw new RabbitError('TIMEOUT', `The transaction did not commit within ${timeoutMs} ms: ${cause}`, {
        maybeDelivered: progress.isCommitting,
      });
    });
  }

  /** A missing exchange rolls everything back, so the transaction can run again once its exchange is declared. */
  private async commitOrRedeclare(entries: readonly Entry[], progress: Progress): Promise<void> {
    try {
      await this.commitWhenReady(entries, progress);
    } catch (error) {
      if (!hasCode(error, 'EXCHANGE_NOT_FOUND')) throw error;
      const exchanges = needsOf(entries).filter(({ kind }) => kind === 'exchange');
      this.deps.topology.forgetMissing(exchanges);
      if (!exchanges.some(({ mode }) => mode === 'assert')) throw error;
      progress.isCommitting = false;
      await this.commitWhenReady(entries, progress);
    }
  }

  /** Until the commit is written nothing can have arrived, so a lost connection only means starting over. */
  private async commitWhenReady(entries: readonly Entry[], progress: Progress): Promise<void> {
    const { readiness } = this.deps;
    while (!progress.isLate) {
      if (readiness.connection.closedBecause !== undefined)
        throw asRefusal(readiness.connection.unavailable());
      try {
        if (readiness.isOpen) return await this.semaphore.run(() => this.tryCommit(entries, progress));
      } catch (error) {
        if (progress.isCommitting || !(isTransient(error) || isOutOfChannels(error))) throw asRefusal(error);
        progress.lastError = error as RabbitError;
      }
      const opened = readiness.changes$.pipe(filter(() => readiness.isOpen));
      await firstValueFrom(opened.pipe(timeout({ first: RETRY_PAUSE_MS, with: () => of(undefined) })));
    }
  }

  private async tryCommit(entries: readonly Entry[], progress: Progress): Promise<void> {
    const { readiness, topology } = this.deps;
    if (progress.isLate) return;
    await topology.ensure(needsOf(entries));
    for (const { needs } of entries) await topology.lostExchanges.holdFor(needs);
    // The broker reports a missing queue only after it has committed the rest.
    const direct = entries.filter(({ message }) => message.exchange === '' && message.mandatory);
    for (const [queue, needs] of new Map(direct.map(({ message, needs }) => [message.routingKey, needs]))) {
      await requireQueue(topology, queue, needs);
    }
    const returned: WireMessage[] = [];
    const channel = await readiness.connection.openChannel('plain', {
      returned: (message) => returned.push(message),
    });
    try {
      await channel.beginTransaction();
      for (const entry of entries) {
        const message = isOptionalEvent(entry) ? asMandatory(entry.message) : entry.message;
        const routingKey =
          message.exchange === '' ? topology.presentName(message.routingKey) : message.routingKey;
        channel.publish({ ...message, routingKey });
      }
      if (progress.isLate) return;
      progress.isCommitting = true;
      await channel.commit().catch((cause: RabbitError) => Promise.reject(commitFailure(cause)));
    } finally {
      void channel.close();
    }
    if (returned.length > 0) this.reportReturned(returned, entries);
  }

  private reportReturned(all: readonly WireMessage[], entries: readonly Entry[]): void {
    const total = entries.length;
    const identify = ({ exchange, routingKey, properties }: WireMessage): string =>
      JSON.stringify([exchange, routingKey, properties.messageId]);
    const mandatory = new Set(entries.flatMap(({ message }) => (message.mandatory ? identify(message) : [])));
    const events = new Set(
      entries.flatMap((entry) => (isOptionalEvent(entry) ? identify(entry.message) : [])),
    );
    const returned: WireMessage[] = [];
    for (const message of all) {
      const id = identify(message);
      if (events.has(id) && !mandatory.has(id)) reportUnrouted(this.deps.notify, message);
      else returned.push(message);
    }
    for (const { exchange, routingKey, properties } of returned) {
      this.deps.notify({ type: 'returned', exchange, routingKey, messageId: properties.messageId });
    }
    if (!returned[0]) return;
    const what = `${returned.length} of its ${total} messages reached no queue`;
    const why = `The transaction committed, but ${what}; the first was for ${describeRoute(returned[0])}`;
    throw new RabbitError('UNROUTABLE', why, { maybeDelivered: returned.length < total });
  }
}

function needsOf(entries: readonly Entry[]): Declaration[] {
  return [...new Set(entries.flatMap(({ needs }) => needs))];
}

function commitFailure(cause: RabbitError): RabbitError {
  const isPartial = isBrokerReply(cause, 'partial-commit');
  const fault = isPartial ? undefined : messageFaultCode(cause);
  if (fault) return refusal(fault, `The transaction was rolled back: ${cause.message}`, cause);
  const code = isPartial ? 'NACKED' : cause.code === 'TIMEOUT' ? 'TIMEOUT' : lossCode(cause);
  return new RabbitError(code, `The transaction may have committed, whole or in part: ${cause.message}`, {
    cause,
    maybeDelivered: true,
  });
}
