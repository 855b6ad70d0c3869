import { filter, firstValueFrom, of, timeout } from 'rxjs';
import type { EventContract, QueueContract } from '../contracts/contract.js';
import { hasCode, isTransient, RabbitError, refusal } from '../message/errors.js';
import type { Log } from '../logging/log.js';
import { describeRoute, type OutgoingMessage, type WireMessage } from '../message/message.js';
import type { Instrumentations } from '../message/instrumentation.js';
import type { WaitGroup } from '../async/wait-group.js';
import { errorText } from '../logging/text.js';
import { Semaphore } from '../async/semaphore.js';
import { ignore, within } from '../async/waiting.js';
import type { Notify } from '../notices/notice.js';
import { lossCode, refusalCode } from './sending/confirm-policy.js';
import { type BufferLimit, weightOf } from './sending/buffer-limit.js';
import { asRefusal, type MessageBuilder, readOptions } from './building/message-builder.js';
import type { Destinations } from './building/destinations.js';
import { type PublishReceipt, receiptOf } from './dispatcher.js';
import { EagerResult } from './eager-result.js';
import type { PublishReadiness } from './sending/publish-readiness.js';
import { type PublishOptions, publishOptionsParser } from './building/publish-options.js';
import type { NestTarget, Target, Targets } from './building/targets.js';

export type TransactionOptions = Omit<PublishOptions, 'timeoutMs' | 'signal'>;

/**
 * Adds messages to a transaction. Each promise says only that its message is valid: nothing reaches a queue
 * before the commit. One that fails, awaited or not, fails the transaction.
 */
export interface Transaction {
  send<In>(
    queue: QueueContract<In, unknown>,
    payload: NoInfer<In>,
    options?: TransactionOptions,
  ): Promise<PublishReceipt>;
  send(queue: string | NestTarget, payload: unknown, options?: TransactionOptions): Promise<PublishReceipt>;
  emit<In>(
    event: EventContract<In, unknown>,
    payload: NoInfer<In>,
    options?: TransactionOptions,
  ): Promise<PublishReceipt>;
  publish(
    exchange: string,
    routingKey: string,
    payload: unknown,
    options?: TransactionOptions,
  ): Promise<PublishReceipt>;
}

export interface TransactionDeps {
  readonly targets: Targets;
  readonly builder: MessageBuilder;
  readonly readiness: PublishReadiness;
  readonly topology: Destinations;
  readonly bufferLimit: BufferLimit;
  readonly instrumentations: Instrumentations;
  readonly notify: Notify;
  readonly log: Log;
  readonly unfinished: WaitGroup;
  readonly timeoutMs: number;
}

interface Staged {
  readonly target: Target;
  readonly message: OutgoingMessage;
  readonly weight: number;
  readonly watched: ((error?: RabbitError) => void) | undefined;
}

const MAX_OPEN_TRANSACTIONS = 32;

/** Messages are staged in memory and written only to commit, so that no channel is held while user code runs. */
export class AmqpTransactions {
  private readonly semaphore = new Semaphore(MAX_OPEN_TRANSACTIONS);

  constructor(private readonly deps: TransactionDeps) {}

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
    const { targets, bufferLimit, unfinished } = this.deps;
    let failure: RabbitError | undefined;
    unfinished.add();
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
      if (staged.length > 0) await this.commitInTime(staged);
      return result;
    } catch (error) {
      failure = error instanceof RabbitError ? error : refusal('ABORTED', 'The transaction was rolled back');
      throw error;
    } finally {
      isOpen = false;
      unfinished.remove();
      for (const { weight, watched } of staged) {
        bufferLimit.give(weight);
        watched?.(failure);
      }
    }
  }

  /** No transaction is left to fail, and whoever forgot one `await` may not catch this either. */
  private tooLate(): Promise<PublishReceipt> {
    const result = new EagerResult<PublishReceipt>(this.deps.log);
    result.fail(refusal('CLOSED', 'The transaction has already ended'));
    return result;
  }

  private async stage(
    staged: Staged[],
    resolve: () => Target,
    payload: unknown,
    given: unknown,
  ): Promise<PublishReceipt> {
    const { builder, bufferLimit, instrumentations } = this.deps;
    const target = resolve();
    const options = readOptions(publishOptionsParser, given);
    if (options.timeoutMs !== undefined || options.signal) {
      throw refusal('INVALID_MESSAGE', 'A message in a transaction takes no timeoutMs or signal of its own');
    }
    const { message, validation } = builder.build(
      target,
      payload,
      options,
      options.mandatory ?? !target.type,
    );
    validation?.catch(ignore);
    const weight = weightOf(message);
    if (!bufferLimit.take(weight))
      throw refusal('BUFFER_FULL', "The transaction does not fit the publisher's buffer");
    staged.push({ target, message, weight, watched: instrumentations.current?.sending('publish', message) });
    await validation;
    return receiptOf(message);
  }

  private commitInTime(staged: readonly Staged[]): Promise<void> {
    const { readiness, timeoutMs } = this.deps;
    const progress = { isLate: false, isCommitting: false };
    return within(this.commitWhenReady(staged, progress), timeoutMs, () => {
      progress.isLate = true;
      const why = `The transaction did not commit within ${timeoutMs} ms: ${readiness.unavailableReason ?? 'the broker did not answer'}`;
      throw new RabbitError('TIMEOUT', why, { maybeDelivered: progress.isCommitting });
    });
  }

  /** Until the commit is written nothing can have arrived, so a lost connection only means starting over. */
  private async commitWhenReady(staged: readonly Staged[], progress: Progress): Promise<void> {
    const { readiness } = this.deps;
    while (!progress.isLate) {
      if (readiness.connection.closedBecause !== undefined)
        throw asRefusal(readiness.connection.unavailable());
      try {
        if (readiness.isOpen) return await this.semaphore.run(() => this.commit(staged, progress));
      } catch (error) {
        if (progress.isCommitting || !isTransient(error)) throw asRefusal(error);
      }
      const opened = readiness.changes$.pipe(filter(() => readiness.isOpen));
      await firstValueFrom(opened.pipe(timeout({ first: 100, with: () => of(undefined) })));
    }
  }

  private async commit(staged: readonly Staged[], progress: Progress): Promise<void> {
    const { readiness, topology, notify } = this.deps;
    await topology.ensure(staged.flatMap(({ target }) => target.needs));
    await this.verifyQueues(staged);
    const returned: WireMessage[] = [];
    const channel = await readiness.connection.openChannel('plain', {
      returned: (message) => returned.push(message),
    });
    try {
      await channel.beginTransaction();
      for (const { message } of staged) {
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
    for (const { exchange, routingKey, properties } of returned) {
      notify({ type: 'returned', exchange, routingKey, messageId: properties.messageId });
    }
    if (!returned[0]) return;
    const what = `${returned.length} of its ${staged.length} messages reached no queue`;
    const why = `The transaction committed, but ${what}; the first was for ${describeRoute(returned[0])}`;
    throw new RabbitError('UNROUTABLE', why, { maybeDelivered: returned.length < staged.length });
  }

  /** The broker reports a missing queue only after it has committed the rest. */
  private async verifyQueues(staged: readonly Staged[]): Promise<void> {
    const direct = staged.filter(({ message }) => message.exchange === '' && message.mandatory);
    for (const [queue, { needs }] of new Map(direct.map(({ target }) => [target.routingKey, target]))) {
      await this.deps.topology.checkQueue(queue).catch((cause: unknown) => {
        if (hasCode(cause, 'ACCESS_REFUSED', 'PRECONDITION_FAILED')) return;
        if (!hasCode(cause, 'NOT_FOUND')) throw cause;
        this.deps.topology.forget(needs);
        if (needs.some(({ mode }) => mode === 'assert')) return this.deps.topology.ensure(needs);
        throw refusal('UNROUTABLE', `The transaction was rolled back: ${errorText(cause)}`, cause);
      });
    }
  }
}

interface Progress {
  isLate: boolean;
  isCommitting: boolean;
}

function commitFailure(cause: RabbitError): RabbitError {
  const isPartial = cause.message.includes('partial tx completion');
  const refused = isPartial ? undefined : refusalCode(cause);
  if (refused) return refusal(refused, `The transaction was rolled back: ${cause.message}`, cause);
  const code = isPartial ? 'NACKED' : cause.code === 'TIMEOUT' ? 'TIMEOUT' : lossCode(cause);
  return new RabbitError(code, `The transaction may have committed, whole or in part: ${cause.message}`, {
    cause,
    maybeDelivered: true,
  });
}
