import { randomUUID } from 'node:crypto';
import { DeliveryContext } from '../../consuming/channel/delivery-context.js';
import type { Delivery } from '../../consuming/channel/delivery.js';
import type { HandlerCall, Invoke } from '../../consuming/handlers/handler-wrappers.js';
import type { Failure, HandlerSettings, StartGate } from '../../consuming/handlers/handler.js';
import type { InboxFactory } from '../../consuming/handlers/inbox-option.js';
import { isValues, lastOf } from '../../consuming/handlers/values.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome, uncalledOutcome } from '../../messages/outcome.js';
import { shortId } from '../../messages/short-id.js';
import { Semaphore } from '../../primitives/concurrency.js';
import { RabbitError } from '../../primitives/errors.js';
import { ignore } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { InboxEntry, InboxQueries, InboxRecord } from '../postgres/inbox-queries.js';
import type { Transaction } from '../transactions/transaction.js';
import type { Transactions } from '../transactions/transactions.js';
import { Availability } from './availability.js';
import { AFTER_OUTAGE, Excuses } from './excuses.js';
import { followUpIds, identityOf, missingId, sourceOf } from './identity.js';
import { RecentMessages } from './recent-messages.js';

interface InboxDeps {
  readonly host: Pick<ExtensionHost, 'log' | 'notify'>;
  readonly owner: string;
  readonly transactions: Transactions;
  readonly queries: InboxQueries;
  /** Asked once, when the first message comes. */
  readonly maxTransactions: () => number;
}

interface InboxHandler {
  readonly name: string;
  readonly settings: HandlerSettings;
  readonly pattern: string;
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
  hasHandlers: boolean = false;
  private readonly availability: Availability;
  private readonly recent: RecentMessages;
  /** For each attempt that has committed, its record. */
  private readonly records = new WeakMap<MessageContext, InboxRecord>();
  private readonly excuses: Excuses;
  /** For each attempt that has reached its transaction, the outcome that replaces a failure. */
  private readonly verdicts = new WeakMap<MessageContext, Promise<Outcome | undefined>>();
  private limits: { readonly turns: Semaphore; readonly connections: Semaphore } | undefined;

  constructor(private readonly deps: InboxDeps) {
    const { transactions, queries, host } = deps;
    const probe = async (): Promise<void> => {
      const entry = { identity: [randomUUID()], pattern: '' };
      await transactions.trial(async (tx, limits) => (await queries.record(tx, entry, limits)).transactionId);
      await this.recent.compare();
    };
    this.recent = new RecentMessages(queries, host);
    this.availability = new Availability(probe, this.recent, host);
    this.excuses = new Excuses(this.availability);
  }

  readonly wrapperFor: InboxFactory = (name, settings, pattern = '') => {
    this.hasHandlers = true;
    const startGate: StartGate = () =>
      new Promise(
        (start) => void this.semaphores.turns.run(() => new Promise<void>((leave) => start(leave))),
      );
    const handler = { name, settings, pattern };
    return {
      wrapper: (next) => (call) => this.handle(handler, call.payload, call.ctx, () => runToEnd(next, call)),
      startGate,
      dependency: this.availability,
      review: { succeeded: this.remember.bind(this), excuse: this.excuse.bind(this) },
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
    const { maxTransactions } = this.deps;
    return (this.limits ??= {
      turns: new Semaphore(maxTransactions()),
      connections: new Semaphore(maxTransactions()),
    });
  }

  private async handle(
    { name, settings, pattern }: InboxHandler,
    payload: unknown,
    ctx: MessageContext,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    const { transactions, host, owner } = this.deps;
    const identity = identityOf(payload, ctx, settings);
    if (!identity) return Outcome.poison(missingId(settings));
    const entry = { identity, pattern };
    const transaction = transactions.create({ signal: ctx.signal, timeoutMs: settings.timeoutMs });
    transaction.idOf = followUpIds(sourceOf(owner, entry, ctx));
    transaction.orderKey = orderKeyOf(payload, ctx, settings);
    let working: Promise<unknown> | undefined;
    const running = this.semaphores.connections.run(() =>
      this.runOnce(transaction, entry, ctx, () => (working = work())),
    );
    const verdict = running.then(
      () => undefined,
      (error: unknown) => this.excuses.for(transaction, error, ctx, settings),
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
    entry: InboxEntry,
    ctx: MessageContext,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    const { comparisons } = this.recent;
    await this.deps.transactions.verify();
    let recorded!: Awaited<ReturnType<InboxQueries['record']>>;
    const value = await transaction.run(
      async (tx, limits) => {
        recorded = await this.deps.queries.record(tx, entry, limits);
        if (this.recent.allows(recorded.record.server, comparisons)) return recorded.transactionId;
        throw new RabbitError('DATABASE', "another server has taken the database's place");
      },
      async (tx) => {
        if (!recorded.isNew) return DUPLICATE;
        // It is not enumerable, so that logging the context does not print a database client.
        Object.defineProperty(ctx, 'transaction', { value: tx, configurable: true });
        const result = await work();
        const slip = uncalledOutcome(result);
        if (slip) throw slip;
        if (result instanceof Outcome && result.kind !== 'ack') throw new Rollback(result);
        return result;
      },
    );
    if (!transaction.deps.driver?.library.isEmbedded) this.records.set(ctx, recorded.record);
    return value;
  }

  private remember(delivery: Delivery, ctx: MessageContext): void {
    const record = this.records.get(ctx);
    if (record) this.recent.add(delivery, record);
  }

  /** For the failures that the wrapper cannot turn into an outcome: a timeout, and a guard or an interceptor that threw. */
  private excuse({ kind }: Failure, ctx: MessageContext): Promise<Outcome | undefined> | undefined {
    if (kind !== 'timeout' && kind !== 'error' && kind !== 'denied') return undefined;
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
  return isValues(result) ? lastOf(result, ctx.signal, undefined) : result;
}

/** What an ordered handler publishes for one key leaves in that key's order. */
function orderKeyOf(payload: unknown, ctx: MessageContext, { orderBy }: HandlerSettings): string | undefined {
  const key: unknown = orderBy?.(payload, ctx);
  if (key === undefined || key === null) return undefined;
  return `order ${shortId(`${ctx.queue} ${typeof key === 'object' ? JSON.stringify(key) : String(key as string)}`)}`;
}
