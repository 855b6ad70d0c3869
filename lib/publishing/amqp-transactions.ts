import { ignore, within } from '../primitives/waiting.js';
import type { EventContract, QueueContract } from '../messages/contracts/contract.js';
import { RabbitError, refusal } from '../primitives/errors.js';
import type { BuiltMessage } from './building/message-builder.js';
import { type PublishOptions, publishOptionsParser, readOptions } from './building/publish-options.js';
import type { NestTarget, Target } from './building/targets.js';
import { type PublishReceipt, receiptOf } from './dispatcher.js';
import { EagerResult } from './eager-result.js';
import { notStored } from './open-transaction.js';
import { asStored } from './stored-envelopes.js';
import { TransactionCommitter } from './sending/transaction-committer.js';
import type { PublishingDeps } from './publishing-deps.js';

export type TransactionOptions = Omit<PublishOptions, 'timeoutMs' | 'signal' | 'immediate'>;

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

interface Staged extends BuiltMessage {
  readonly needs: Target['needs'];
  /** What the message holds of the buffer, if anything. */
  weight: number | undefined;
}

/** Messages are staged in memory and written only to commit, so that no channel is held while user code runs. */
export class AmqpTransactions {
  private readonly committer: TransactionCommitter;

  constructor(private readonly deps: PublishingDeps) {
    this.committer = new TransactionCommitter(deps);
  }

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
    if (!outer) return this.committer.commit(staged);
    if (outer.ending) return outer.ending.then(() => this.commit(staged));
    const rows = staged.map(({ message, needs }) => outer.add(asStored(message, needs), { isOrdered: true }));
    await Promise.all(rows).catch((error: unknown) => Promise.reject(notStored(error)));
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
    const { builder, bufferLimit, timeoutMs } = this.deps;
    const target = resolve();
    const options = readOptions(publishOptionsParser, given);
    if (options.timeoutMs !== undefined || options.signal || options.immediate) {
      throw refusal(
        'INVALID_MESSAGE',
        'A message in a transaction takes no timeoutMs, signal or immediate of its own',
      );
    }
    const outer = this.deps.findTransaction?.();
    const built = builder.build(target, payload, options, outer && { isStored: true, idOf: outer.idOf });
    const entry: Staged = { ...built, needs: target.needs, weight: undefined };
    staged.push(entry);
    entry.weight = bufferLimit.reserve(entry.message);
    if (entry.ready) {
      await within(entry.ready, timeoutMs, () => {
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
