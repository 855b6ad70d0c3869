import { isOutOfChannels } from '../broker/connection/connection.js';
import { isBrokerReply } from '../broker/port.js';
import type { Declaration } from '../broker/topology/declaration.js';
import type { EventContract, QueueContract } from '../messages/contracts/contract.js';
import { describeRoute, type WireMessage } from '../messages/message.js';
import { Semaphore } from '../primitives/async.js';
import { hasCode, ignore, isTransient, RabbitError, refusal } from '../primitives/errors.js';
import { asRefusal, type BuiltMessage } from './building/message-builder.js';
import { type PublishOptions, readDeferredOptions } from './building/publish-options.js';
import type { NestTarget, Target } from './building/targets.js';
import { asStored, notStored, type PublishingDeps, type PublishReceipt, receiptOf } from './dispatcher.js';
import { EagerResult } from './eager-result.js';
import {
  asWritten,
  isOptionalEvent,
  lossCode,
  messageFaultCode,
  reportReturn,
} from './sending/confirm-policy.js';
import type { RoutedMessage } from './sending/pending-publish.js';
import { requireQueue } from './sending/route.js';

export type TransactionOptions = Omit<PublishOptions, 'timeoutMs' | 'signal' | 'immediate'>;

/** The methods of `Publisher`, for a transaction of the broker or of the database. */
export interface TransactionWriter<Options> {
  /** Puts a job in one queue. */
  send<In>(
    queue: QueueContract<In, unknown>,
    payload: NoInfer<In>,
    options?: Options,
  ): Promise<PublishReceipt>;
  send(queue: string | NestTarget, payload: unknown, options?: Options): Promise<PublishReceipt>;
  /** Gives each subscribed group a copy of an event. */
  emit<In>(
    event: EventContract<In, unknown>,
    payload: NoInfer<In>,
    options?: Options,
  ): Promise<PublishReceipt>;
  /** Publishes to an existing exchange. */
  publish(exchange: string, routingKey: string, payload: unknown, options?: Options): Promise<PublishReceipt>;
}

/**
 * Adds messages to a transaction. Each promise says only that its message is valid: nothing reaches a queue
 * before the commit. One that fails, awaited or not, fails the transaction.
 */
export type Transaction = TransactionWriter<TransactionOptions>;

interface Staged extends BuiltMessage {
  readonly needs: Target['needs'];
  /** What the message holds of the buffer, if anything. */
  weight: number | undefined;
}

/** Messages are staged in memory and written only to commit, so that no channel is held while user code runs. */
export class AmqpTransactions {
  private readonly turns = new Semaphore(MAX_OPEN_TRANSACTIONS);

  constructor(private readonly deps: PublishingDeps) {}

  async run<T>(work: (transaction: Transaction) => T | PromiseLike<T>): Promise<T> {
    const staged: Staged[] = [];
    const checks: Promise<unknown>[] = [];
    let isOpen = true;
    const add = (resolve: () => Target, payload: unknown, options: unknown): Promise<PublishReceipt> => {
      if (!isOpen) return this.tooLate();
      const check = this.stage(staged, resolve, payload, options);
      check.catch(ignore);
      checks.push(check);
      return check;
    };
    const { targets, sender } = this.deps;
    let failure: RabbitError | undefined;
    sender.unfinished.add();
    try {
      const result = await work({
        send: (queue: unknown, payload: unknown, options?: unknown) =>
          add(() => targets.destination(queue, 'queue'), payload, options),
        emit: (event, payload, options) => add(() => targets.event(event), payload, options),
        publish: (exchange, key, payload, options) =>
          add(() => targets.route(exchange, key), payload, options),
      });
      isOpen = false;
      await Promise.all(checks);
      if (staged.length > 0) await this.commit(staged);
      return result;
    } catch (error) {
      failure = error instanceof RabbitError ? error : refusal('ABORTED', 'The transaction was rolled back');
      throw error;
    } finally {
      isOpen = false;
      sender.unfinished.remove();
      for (const entry of staged) {
        this.release(entry);
        entry.watched?.(failure);
      }
    }
  }

  /** Inside a database transaction the messages go to its outbox, which makes them as atomic as they can be. */
  private async commit(staged: Staged[]): Promise<void> {
    const outer = this.deps.findTransaction?.();
    if (!outer) return new Commit(staged, this.turns, this.deps).run();
    if (outer.ending) return outer.ending.then(() => this.commit(staged));
    const rows = staged.map(({ message, needs }) => outer.add(asStored(message, needs), { isOrdered: true }));
    await Promise.all(rows).catch((error: unknown) => Promise.reject(notStored(error)));
  }

  /** No transaction is left to fail, and whoever forgot one `await` may not catch this either. */
  private tooLate(): Promise<PublishReceipt> {
    const result = new EagerResult<PublishReceipt>(this.deps.log, this.deps.clock);
    result.fail(refusal('CLOSED', 'The transaction has already ended'));
    return result;
  }

  private async stage(
    staged: Staged[],
    resolve: () => Target,
    payload: unknown,
    given: unknown,
  ): Promise<PublishReceipt> {
    const { builder, bufferLimit, timeoutMs } = this.deps;
    const target = resolve();
    const options = readDeferredOptions(given, 'in a transaction');
    const outer = this.deps.findTransaction?.();
    const built = builder.build(target, payload, options, outer && { isStored: true, idOf: outer.idOf });
    const entry: Staged = { ...built, needs: target.needs, weight: undefined };
    staged.push(entry);
    entry.weight = bufferLimit.reserve(entry.message);
    if (entry.ready) {
      await this.deps.clock.within(entry.ready, timeoutMs, () => {
        const why = `a schema or an outgoing middleware had not finished after ${timeoutMs} ms`;
        throw refusal('TIMEOUT', `The transaction was rolled back: ${why}`);
      });
      // Middleware may have changed the size. A transaction that has ended meanwhile holds nothing.
      if (this.release(entry)) entry.weight = bufferLimit.reserve(entry.message);
    }
    return receiptOf(entry.message);
  }

  /** Gives whether the message held any of the buffer. */
  private release(entry: Staged): boolean {
    if (entry.weight === undefined) return false;
    this.deps.bufferLimit.release(entry.weight);
    entry.weight = undefined;
    return true;
  }
}

const MAX_OPEN_TRANSACTIONS = 32;
const RETRY_PAUSE_MS = 100;

/** Writes the messages of one AMQP transaction on a channel of their own, and commits them. */
class Commit {
  private isLate: boolean = false;
  private isCommitting: boolean = false;
  /** Why the last try was given up, for the timeout's message. */
  private lastError: RabbitError | undefined;

  constructor(
    private readonly entries: readonly RoutedMessage[],
    private readonly turns: Semaphore,
    private readonly deps: PublishingDeps,
  ) {}

  run(): Promise<void> {
    const { clock, readiness, timeoutMs } = this.deps;
    return clock.within(this.commitOrRedeclare(), timeoutMs, () => {
      this.isLate = true;
      const cause = readiness.unavailableReason ?? this.lastError?.message ?? 'the broker did not answer';
      throw new RabbitError('TIMEOUT', `The transaction did not commit within ${timeoutMs} ms: ${cause}`, {
        maybeDelivered: this.isCommitting,
      });
    });
  }

  /** A missing exchange rolls everything back, so the transaction can run again once its exchange is declared. */
  private async commitOrRedeclare(): Promise<void> {
    try {
      await this.commitWhenReady();
    } catch (error) {
      if (!hasCode(error, 'EXCHANGE_NOT_FOUND')) throw error;
      const exchanges = this.needs.filter(({ kind }) => kind === 'exchange');
      this.deps.topology.forgetMissing(exchanges);
      if (!exchanges.some(({ mode }) => mode === 'assert')) throw error;
      this.isCommitting = false;
      await this.commitWhenReady();
    }
  }

  /** Until the commit is written nothing can have arrived, so a lost connection only means starting over. */
  private async commitWhenReady(): Promise<void> {
    const { clock, readiness } = this.deps;
    const isClosed = (): boolean => readiness.connection.closedBecause !== undefined;
    while (!this.isLate) {
      if (isClosed()) throw asRefusal(readiness.connection.unavailable());
      try {
        if (readiness.isOpen) return await this.turns.run(() => this.tryCommit());
      } catch (error) {
        if (this.isCommitting || !(isTransient(error) || isOutOfChannels(error))) throw asRefusal(error);
        this.lastError = error as RabbitError;
      }
      const changed = new AbortController();
      const watching = readiness.changes$.subscribe(
        () => (readiness.isOpen || isClosed()) && changed.abort(),
      );
      if (!isClosed()) await clock.sleep(RETRY_PAUSE_MS, changed.signal);
      watching.unsubscribe();
    }
  }

  private async tryCommit(): Promise<void> {
    const { entries } = this;
    const { readiness, topology } = this.deps;
    if (this.isLate) return;
    await topology.ensure(this.needs);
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
      for (const entry of entries) channel.publish(asWritten(entry, topology));
      if (this.isLate) return;
      this.isCommitting = true;
      await channel.commit().catch((cause: RabbitError) => Promise.reject(commitFailure(cause)));
    } finally {
      void channel.close();
    }
    if (returned.length > 0) this.reportReturned(returned);
  }

  private get needs(): Declaration[] {
    return [...new Set(this.entries.flatMap(({ needs }) => needs))];
  }

  private reportReturned(all: readonly WireMessage[]): void {
    const { entries, deps } = this;
    const total = entries.length;
    const identify = ({ exchange, routingKey, properties }: WireMessage): string =>
      JSON.stringify([exchange, routingKey, properties.messageId]);
    const events = new Set(entries.filter(isOptionalEvent).map(({ message }) => identify(message)));
    for (const { message } of entries) if (message.mandatory) events.delete(identify(message));
    const returned = all.filter((message) => !events.has(identify(message)));
    for (const message of all)
      if (events.has(identify(message))) reportReturn(deps.notify, 'unrouted', message);
    for (const message of returned) reportReturn(deps.notify, 'returned', message);
    if (!returned[0]) return;
    const what = `${returned.length} of its ${total} messages reached no queue`;
    const why = `The transaction committed, but ${what}; the first was for ${describeRoute(returned[0])}`;
    throw new RabbitError('UNROUTABLE', why, { maybeDelivered: returned.length < total });
  }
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
