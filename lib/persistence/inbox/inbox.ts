import { DeliveryContext } from '../../consuming/channel/delivery-context.js';
import type { InboxFactory } from '../../consuming/handlers/handler-builder.js';
import type { HandlerCall, Invoke } from '../../consuming/handlers/handler-wrappers.js';
import type { Failure, HandlerSettings, StartGate } from '../../consuming/handlers/handler.js';
import { isValues, lastOf } from '../../consuming/handlers/values.js';
import { orderKeyOf } from '../../consuming/stages/ordering.js';
import { shortId } from '../../messages/ids.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome, uncalledOutcome } from '../../messages/outcome.js';
import { Semaphore } from '../../primitives/async.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { RecordedEntry, Store, TransactionTerms } from '../store/store.js';
import { Transaction } from '../store/transactions.js';
import { AFTER_OUTAGE, Availability } from './availability.js';
import { followUpIds, identityOf, missingId, sourceOf } from './identity.js';
import { RecentMessages } from './recent-messages.js';

interface InboxDeps {
  readonly host: Pick<ExtensionHost, 'log' | 'notify' | 'clock'>;
  readonly owner: string;
  readonly store: Store;
  readonly maxTransactions: number | undefined;
}

interface InboxHandler {
  readonly name: string;
  readonly settings: HandlerSettings;
  readonly pattern: string;
}

const DEFAULT_MAX_TRANSACTIONS = 5;

const DUPLICATE = Symbol('duplicate');

/** Rolls the transaction back for an outcome that the handler returned. */
class Rollback extends Error {
  constructor(readonly outcome: Outcome) {
    super(`The handler's outcome is ${outcome.kind}`);
  }
}

/** Runs handlers in transactions that record their messages, so that each message takes effect once. */
export class Inbox {
  hasHandlers: boolean = false;
  private readonly availability: Availability;
  private readonly recent: RecentMessages;
  /** For each attempt that has reached its transaction, the outcome that replaces a failure. */
  private readonly verdicts = new WeakMap<MessageContext, Promise<Outcome | undefined>>();
  private limits: { readonly turns: Semaphore; readonly connections: Semaphore } | undefined;

  constructor(private readonly deps: InboxDeps) {
    const { host, owner } = deps;
    const store = deps.store.inbox(owner);
    const probe = async (): Promise<void> => {
      await store.probe();
      await this.recent.compare();
    };
    this.recent = new RecentMessages(store, host);
    this.availability = new Availability(probe, this.recent, host);
  }

  readonly wrapperFor: InboxFactory = (name, settings, pattern = '') => {
    this.hasHandlers = true;
    const startGate: StartGate = () =>
      new Promise(
        (start) => void this.semaphores.turns.run(() => new Promise<void>((release) => start(release))),
      );
    const handler = { name, settings, pattern };
    return {
      wrapper: (next) => (call) => this.handle(handler, call.payload, call.ctx, () => runToEnd(next, call)),
      startGate,
      dependency: this.availability,
      review: { succeeded: this.recent.add.bind(this.recent), excuse: this.excuse.bind(this) },
    };
  };

  stop(): Promise<void> {
    this.availability.stop();
    return this.recent.stop();
  }

  /**
   * Attempts wait for a turn before their timeout starts. An aborted attempt gives its turn up at once, but its connection
   * is in use until the rollback has ended.
   */
  private get semaphores(): NonNullable<Inbox['limits']> {
    if (this.limits) return this.limits;
    // The pool may be unknown until the first message comes.
    const limit = transactionLimit(this.deps.maxTransactions, this.deps.store.transactions.capacity);
    return (this.limits = { turns: new Semaphore(limit), connections: new Semaphore(limit) });
  }

  private async handle(
    { name, settings, pattern }: InboxHandler,
    payload: unknown,
    ctx: MessageContext,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    const { store, host, owner } = this.deps;
    const identity = identityOf(payload, ctx, settings);
    if (!identity) return Outcome.poison(missingId(settings));
    const entry = { owner, identity, pattern };
    const terms = { signal: ctx.signal, timeoutMs: settings.timeoutMs, entry };
    const transaction = new Transaction(store.transactions);
    transaction.idOf = followUpIds(sourceOf(entry, ctx));
    // What an ordered handler publishes for one key leaves in that key's order.
    const key = orderKeyOf(payload, ctx, settings);
    if (key !== undefined) transaction.orderKey = `order ${shortId(`${ctx.queue} ${key}`)}`;
    let working: Promise<unknown> | undefined;
    const running = this.semaphores.connections.run(() =>
      this.runOnce(transaction, terms, ctx, () => (working = work())),
    );
    const verdict = running.then(
      () => undefined,
      () => this.availability.excuse(transaction, ctx, settings),
    );
    this.verdicts.set(ctx, verdict);
    try {
      const result = await running;
      if (result !== DUPLICATE) return result;
      host.notify({ type: 'duplicate', queue: ctx.queue, handler: name, messageId: ctx.messageId });
      return undefined;
    } catch (error) {
      // The next attempt, or the next message of an ordering key, must not start beside this one.
      await working?.catch(ignore);
      const outcome = (await verdict) ?? (error instanceof Rollback ? error.outcome : undefined);
      if (outcome) return outcome;
      throw error;
    }
  }

  private async runOnce(
    transaction: Transaction,
    terms: TransactionTerms,
    ctx: MessageContext,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    const { comparisons } = this.recent;
    await transaction.store.verify();
    let recorded!: RecordedEntry;
    const admit = (entry: RecordedEntry): void => {
      recorded = entry;
      if (entry.record && !this.recent.allows(entry.record.server, comparisons))
        throw new RabbitError('DATABASE', "another server has taken the database's place");
    };
    const workIfNew = async (tx: unknown): Promise<unknown> => {
      if (!recorded.isNew) return DUPLICATE;
      // The property is not enumerable, so that logging the context does not print a database client.
      Object.defineProperty(ctx, 'transaction', { value: tx, configurable: true });
      const result = await work();
      const slip = uncalledOutcome(result);
      if (slip) throw slip;
      if (result instanceof Outcome && result.kind !== 'ack') throw new Rollback(result);
      return result;
    };
    const value = await transaction.run(terms, workIfNew, admit);
    if (recorded.record) this.recent.records.set(ctx, recorded.record);
    return value;
  }

  /** For the failures that the wrapper cannot turn into an outcome: a timeout, and a guard or an interceptor that threw. */
  private excuse({ kind }: Failure, ctx: MessageContext): Promise<Outcome | undefined> | undefined {
    if (kind !== 'timeout' && kind !== 'error' && kind !== 'denied') return undefined;
    // A call that hung on a database which is now known to be away says nothing about its message.
    if (kind === 'timeout' && this.availability.outage !== undefined) return Promise.resolve(AFTER_OUTAGE);
    const verdict = this.verdicts.get(ctx);
    if (verdict) return kind === 'timeout' ? verdict : undefined;
    return this.availability.check().then((works) => (works ? undefined : AFTER_OUTAGE));
  }
}

/** The transaction must stay open until an observable that the handler returns has ended too. */
async function runToEnd(handler: Invoke, call: HandlerCall): Promise<unknown> {
  const ctx = call.ctx as MessageContext;
  // The message may have timed out, and be on its next attempt, while its transaction was opening.
  DeliveryContext.throwIfAborted(ctx);
  const result = await handler(call);
  return isValues(result) ? lastOf(result, ctx.signal, call.delivery.consumerChannel.clock) : result;
}

/** A handler may use the pool beside its transaction, and so does the relay, so the inbox never takes all of it. */
function transactionLimit(stated: number | undefined, poolSize: number | undefined): number {
  if (poolSize === undefined) return stated ?? DEFAULT_MAX_TRANSACTIONS;
  return Math.max(Math.min(stated ?? Math.floor(poolSize / 2), poolSize - 1), 1);
}
