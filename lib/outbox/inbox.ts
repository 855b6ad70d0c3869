import { createHash } from 'node:crypto';
import { Semaphore } from '../async/semaphore.js';
import type { HandlerSettings, HandlerWrapper, StartGate } from '../consuming/handlers/handler.js';
import { errorText } from '../logging/text.js';
import { RabbitError } from '../message/errors.js';
import type { MessageContext } from '../message/message.js';
import { Outcome, uncalledOutcome } from '../message/outcome.js';
import type { ExtensionHost } from '../runtime/extension.js';
import type { Database } from './adapters/database.js';
import { unlessAborted } from './adapters/unless-aborted.js';
import type { MessageWriter } from './message-writer.js';
import type { InboxQueries } from './sql/inbox-queries.js';
import type { WriteQueries } from './sql/write-queries.js';

interface InboxDeps {
  readonly host: Pick<ExtensionHost, 'notify'>;
  readonly database: Database;
  readonly queries: InboxQueries;
  readonly writes: Pick<WriteQueries, 'transactionId'>;
  readonly writer: Pick<MessageWriter, 'finished'>;
  readonly maxTransactions: number;
}

const DUPLICATE = Symbol('duplicate');

/** Rolls the transaction back for an outcome that the handler returned. */
class Rollback extends Error {
  constructor(readonly outcome: Outcome) {
    super(`The handler's outcome is ${outcome.kind}`);
  }
}

/** Runs handlers in transactions that record their messages, so that each message takes effect once. */
export class Inbox {
  /** Attempts wait here before their timeout starts. An aborted attempt gives its turn up at once. */
  private readonly turns: Semaphore;
  /** An aborted attempt's connection is still in use until the rollback has ended. */
  private readonly transactions: Semaphore;

  constructor(private readonly deps: InboxDeps) {
    this.turns = new Semaphore(deps.maxTransactions);
    this.transactions = new Semaphore(deps.maxTransactions);
  }

  wrapperFor(handler: string, settings: HandlerSettings): HandlerWrapper & { startGate: StartGate } {
    const startGate: StartGate = () =>
      new Promise((start) => void this.turns.run(() => new Promise<void>((leave) => start(leave))));
    return Object.assign(this.transactional(handler, settings), { startGate });
  }

  private transactional(handler: string, settings: HandlerSettings): HandlerWrapper {
    const { database, host } = this.deps;
    return async (payload, ctx, work) => {
      const id = idOf(payload, ctx, settings);
      if (id === undefined) return Outcome.poison(missingId(settings));
      const identity = [ctx.queue, ctx.exchange, ctx.routingKey, ...id];
      const limits = { signal: ctx.signal, timeoutMs: settings.timeoutMs };
      try {
        const result = await this.transactions.run(() =>
          database.transaction(
            (tx) => unlessAborted(this.runOnce(tx, identity, ctx, work), ctx.signal),
            limits,
          ),
        );
        if (result !== DUPLICATE) return result;
        host.notify({ type: 'duplicate', queue: ctx.queue, handler, messageId: ctx.messageId });
        return undefined;
      } catch (error) {
        if (error instanceof Rollback) return error.outcome;
        throw error;
      }
    };
  }

  private async runOnce(
    tx: unknown,
    identity: readonly string[],
    ctx: MessageContext,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    ctx.signal.throwIfAborted();
    const transactionId = await this.deps.queries.record(tx, identity);
    if (transactionId === undefined) return DUPLICATE;
    ctx.signal.throwIfAborted();
    // It is not enumerable, so that logging the context does not print a database client.
    Object.defineProperty(ctx, 'transaction', { value: tx, configurable: true });
    const result = await work();
    const slip = uncalledOutcome(result);
    if (slip) throw slip;
    if (result instanceof Outcome && result.kind !== 'ack') throw new Rollback(result);
    await this.deps.writer.finished(tx);
    ctx.signal.throwIfAborted();
    await this.proveAlive(tx, transactionId);
    return result;
  }

  /** After an error that the handler caught, PostgreSQL answers `COMMIT` with a rollback, and most clients report success. */
  private async proveAlive(tx: unknown, transactionId: string): Promise<void> {
    const present = await this.deps.writes.transactionId(tx).catch((cause: unknown) => {
      const hint = 'a failed statement ends a transaction even when the handler catches its error';
      const message = `The inbox's transaction cannot commit (${hint}): ${errorText(cause)}`;
      throw new RabbitError('PRECONDITION_FAILED', message, { cause });
    });
    if (present === transactionId) return;
    throw new RabbitError(
      'PRECONDITION_FAILED',
      "The handler ended the inbox's transaction; leave that to the inbox",
    );
  }
}

function idOf(payload: unknown, ctx: MessageContext, { inbox }: HandlerSettings): string[] | undefined {
  const read = typeof inbox === 'object' ? inbox.id : undefined;
  const id: unknown = read ? read(payload, ctx) : ctx.messageId;
  if (Number.isFinite(id)) return [String(id)];
  if (typeof id !== 'string' || id === '') return undefined;
  // Another client's binary id has lost bytes in being read as UTF-8, so only the body can tell two of them apart.
  return !read && id.includes('\ufffd') ? [id, createHash('sha256').update(ctx.raw).digest('hex')] : [id];
}

function missingId({ inbox }: HandlerSettings): string {
  return typeof inbox === 'object' && inbox.id
    ? 'inbox.id gave no string for this message, so a duplicate could not be recognised'
    : 'the message has no messageId, so the inbox could not recognise a duplicate; set one, or give inbox: { id }';
}
