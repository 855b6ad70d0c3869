import { DeliveryContext } from '../../consuming/channel/delivery-context.js';
import type { Delivery } from '../../consuming/channel/delivery.js';
import type { InboxFactory } from '../../consuming/handlers/handler-builder.js';
import type { Failure, StartGate } from '../../consuming/handlers/handler.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { Semaphore } from '../../primitives/async.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { InboxEntry, RecordedEntry, Store } from '../store/store.js';
import { Transaction } from '../store/transactions.js';
import { AFTER_OUTAGE, Availability } from './availability.js';
import { BatchSplitter } from './batch-splitter.js';
import { callForBatch, callForMessage, type InboxWork, Rollback, type Transact } from './handler-calls.js';
import { type Identified, idsAfter, type InboxHandler } from './identity.js';
import { RecentMessages } from './recent-messages.js';

interface InboxDeps {
  readonly host: Pick<ExtensionHost, 'log' | 'notify' | 'clock'>;
  readonly owner: string;
  readonly store: Store;
  readonly maxTransactions: number | undefined;
}

const DEFAULT_MAX_TRANSACTIONS = 5;

/** Gives the outcome that replaces a transaction's failure, once that transaction has ended. */
type Verdict = () => Promise<Outcome | undefined>;

/** Runs handlers in transactions that record their messages, so that each message takes effect once. */
export class Inbox {
  hasHandlers: boolean = false;
  private readonly availability: Availability;
  private readonly recent: RecentMessages;
  /** For each attempt that has reached its transaction, the outcome that replaces a failure. */
  private readonly verdicts = new WeakMap<MessageContext, Verdict>();
  /** Spares each later message the wait for the store's own, remembered answer. */
  private isVerified: boolean = false;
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
    const startGate: StartGate = () => this.semaphores.turns.acquire();
    const { owner, host } = this.deps;
    const handler = { name, owner, settings, pattern, splitter: new BatchSplitter(name, host.log) };
    const transact: Transact = (messages, work) => this.transact(handler, messages, work);
    const callInside = settings.batch ? callForBatch : callForMessage;
    return {
      wrapper: (next) => (call) => callInside(handler, call, next, transact),
      startGate,
      dependency: this.availability,
      review: { succeeded: this.succeeded.bind(this), excuse: this.excuse.bind(this, handler) },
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

  private async transact(
    handler: InboxHandler,
    messages: readonly Identified[],
    work: InboxWork,
  ): Promise<unknown> {
    const transaction = new Transaction(this.deps.store.transactions);
    let working: Promise<unknown> | undefined;
    const running = this.semaphores.connections.run(() =>
      this.runOnce(handler, transaction, messages, (fresh) => (working = work(fresh, transaction))),
    );
    let judged: ReturnType<Verdict> | undefined;
    const verdict: Verdict = () =>
      (judged ??= running.then(
        () => undefined,
        (error: unknown) => this.judge(handler, transaction, messages, error),
      ));
    for (const { ctx } of messages) this.verdicts.set(ctx, verdict);
    try {
      return await running;
    } catch (error) {
      const judging = verdict();
      // The next attempt, or the next message of an ordering key, must not start beside this one.
      await working?.catch(ignore);
      const result = (await judging) ?? (error instanceof Rollback ? error.result : undefined);
      if (result) return result;
      throw error;
    }
  }

  private async runOnce(
    { name, settings }: InboxHandler,
    transaction: Transaction,
    messages: readonly Identified[],
    work: (fresh: readonly Identified[]) => Promise<unknown>,
  ): Promise<unknown> {
    const { comparisons } = this.recent;
    if (!this.isVerified) await transaction.store.verify();
    this.isVerified = true;
    const [entries, places] = distinctEntries(messages);
    let recorded!: readonly RecordedEntry[];
    let fresh!: readonly Identified[];
    const admit = (given: readonly RecordedEntry[]): void => {
      recorded = given;
      const server = recorded[0]?.record?.server;
      if (server !== undefined && !this.recent.allows(server, comparisons))
        throw new RabbitError('DATABASE', "another server has taken the database's place");
      fresh = messages.filter(
        ({ entry }, at) => entries[places[at]!] === entry && recorded[places[at]!]!.isNew,
      );
    };
    const workIfNew = (): unknown => {
      if (fresh.length === 0) return undefined;
      transaction.idOf = idsAfter(fresh);
      return work(fresh);
    };
    const terms = {
      signal: DeliveryContext.abortOf(messages[0]!.ctx),
      timeoutMs: settings.timeoutMs,
      entries,
    };
    const value = await transaction.run(terms, workIfNew, admit);
    let handled = 0;
    for (const [at, message] of messages.entries()) {
      const { ctx } = message;
      const { record } = recorded[places[at]!]!;
      if (record) this.recent.records.set(ctx, record);
      if (message === fresh[handled]) handled++;
      else
        this.deps.host.notify({
          type: 'duplicate',
          queue: ctx.queue,
          handler: name,
          messageId: ctx.messageId,
        });
    }
    return value;
  }

  private succeeded(delivery: Delivery, ctx: MessageContext): void {
    // Left in the weak map, the whole attempt would be kept until a full collection.
    this.verdicts.delete(ctx);
    this.recent.add(delivery, ctx);
  }

  /** Gives the outcome that replaces a failure, unless that is known to be the fault of the transaction's only message. */
  private async judge(
    handler: InboxHandler,
    transaction: Transaction,
    messages: readonly Identified[],
    error: unknown,
  ): Promise<Outcome | undefined> {
    const { availability } = this;
    if (messages.length === 1)
      return availability.excuse(transaction, handler.settings, () => availability.rerun(messages[0]!.ctx));
    const batch = messages.map(({ ctx }) => ctx);
    const split = (): Outcome => handler.splitter.split(batch, error);
    const excuse = await availability.excuse(transaction, handler.settings, split);
    return excuse ?? (error instanceof Rollback ? undefined : split());
  }

  /**
   * For the failures that the wrapper cannot turn into an outcome: a timeout, and a guard, an interceptor or a middleware
   * that threw. `batch` has all the messages of the attempt.
   */
  private excuse(
    { splitter }: InboxHandler,
    { kind, error }: Failure,
    ctx: MessageContext,
    batch: readonly MessageContext[],
  ): Promise<Outcome | undefined> | undefined {
    if (kind !== 'timeout' && kind !== 'error' && kind !== 'denied') return undefined;
    // A call that hung on a database which is now known to be away says nothing about its message.
    if (kind === 'timeout' && this.availability.outage !== undefined) return Promise.resolve(AFTER_OUTAGE);
    const isShared = batch.length > 1 && kind !== 'denied' && !splitter.blamed.has(ctx);
    const split = (): Outcome | undefined => (isShared ? splitter.split(batch, error) : undefined);
    const verdict = this.verdicts.get(ctx);
    if (!verdict) return this.availability.check().then((works) => (works ? split() : AFTER_OUTAGE));
    if (kind === 'timeout') return verdict().then((outcome) => outcome ?? split());
    return isShared ? Promise.resolve(split()) : undefined;
  }
}

/** Gives the entry of the first message of each identity, and for every message the place of its identity's entry. */
function distinctEntries(messages: readonly Identified[]): [entries: InboxEntry[], places: number[]] {
  if (messages.length === 1) return [[messages[0]!.entry], [0]];
  const entries: InboxEntry[] = [];
  const known = new Map<string, number>();
  const places = messages.map(({ entry }) => {
    const identity = JSON.stringify(entry.identity);
    if (!known.has(identity)) known.set(identity, entries.push(entry) - 1);
    return known.get(identity) as number;
  });
  return [entries, places];
}

/** A handler may use the pool beside its transaction, and so does the relay, so the inbox never takes all of it. */
function transactionLimit(stated: number | undefined, poolSize: number | undefined): number {
  if (poolSize === undefined) return stated ?? DEFAULT_MAX_TRANSACTIONS;
  return Math.max(Math.min(stated ?? Math.floor(poolSize / 2), poolSize - 1), 1);
}
