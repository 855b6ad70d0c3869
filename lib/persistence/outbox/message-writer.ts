import { types } from 'node:util';
import { Header } from '../../messages/message.js';
import { errorText, ignore, type RabbitError, refusal } from '../../primitives/errors.js';
import { ChurnMap } from '../../primitives/message-maps.js';
import type { EnvelopeRequest, OpenTransaction, StoredEnvelope } from '../../publishing/dispatcher.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { digestOf } from '../inbox/identity.js';
import {
  type NextChanges,
  type OutboxChange,
  type OutboxStore,
  type Placement,
  transactionKey,
} from '../store/outbox-store.js';
import { writeEnvelope } from '../store/stored-text.js';
import { currentTransaction, type Transaction, type Transactions } from '../store/transactions.js';
import { VirtualDueTimes } from './virtual-due-times.js';

/** A handle, and the transaction that it stood for at one moment. A pooled client or a proxy stands for others later. */
class Binding {
  constructor(
    readonly handle: unknown,
    readonly wasOpen: boolean,
    /** The transaction's id on the server, from when it has been asked for. */
    public id?: string | Promise<string>,
  ) {}
}

export type Built = StoredEnvelope | Promise<StoredEnvelope>;
type Change = OutboxChange | Promise<OutboxChange>;

interface MessageWriterDeps {
  readonly host: Pick<ExtensionHost, 'envelopes' | 'clock'>;
  readonly outbox: OutboxStore;
  readonly transactions: Transactions;
  /** A message was written, and may commit soon. */
  written(): void;
}

/** Adds messages to transactions, in the order of the calls, and never outside the transaction that they were meant for. */
export class MessageWriter {
  /** By a transaction's id, the end of its last unfinished write. These promises never reject. */
  private readonly lastWrites = new ChurnMap<string, Promise<void>>();
  /** How many writes each handle has under way, in whichever transactions. */
  private readonly unfinished = new WeakMap<object, number>();
  private readonly virtualDueTimes: VirtualDueTimes | undefined;

  constructor(private readonly deps: MessageWriterDeps) {
    this.virtualDueTimes = VirtualDueTimes.for(deps.host.clock);
  }

  /** Fixes which transaction a handle means. The other methods take either a handle or what this gives. */
  bind(given: unknown): Binding {
    if (given instanceof Binding) return given;
    const handle = this.deps.transactions.store.resolve?.(given) ?? given;
    const own = currentTransaction.getStore();
    if (own && own.handle === handle) return new Binding(handle, own.state === 'open', own.id);
    const binding = new Binding(handle, this.deps.transactions.store.isOpen(handle));
    // A write that follows at once learns the id by itself, which saves a round trip.
    if (binding.wasOpen)
      void Promise.resolve()
        .then(() => (binding.id ??= this.deps.transactions.store.idOf(handle)))
        .catch(ignore);
    return binding;
  }

  /** Builds a message for a transaction. In the inbox's, its id follows from the message that is being handled. */
  build(handle: unknown, request: EnvelopeRequest): Built {
    const own = currentTransaction.getStore();
    const idOf = own && (own.handle === handle ? own.idOf : idsThroughProxy(own, handle));
    return this.deps.host.envelopes.build({ idOf, ...request });
  }

  async add(tx: unknown, request: EnvelopeRequest, placement: Placement): Promise<StoredEnvelope> {
    const binding = requireOpen(this.bind(tx));
    return this.addBuilt(
      binding,
      this.build(binding.handle, request),
      this.virtualDueTimes?.place(placement) ?? placement,
    );
  }

  /** For a message that `build` has already given. */
  async addBuilt(tx: unknown, built: Built, placement: Placement): Promise<StoredEnvelope> {
    const insert = (message: StoredEnvelope): OutboxChange => addition(message, placement);
    await this.write(this.bind(tx), built instanceof Promise ? built.then(insert) : insert(built));
    if (!placement.due) this.deps.written();
    return built;
  }

  /** Makes changes in their order, after `first`. That write may make some of them itself, and then gives their number. */
  async applyAfter(
    tx: unknown,
    changes: readonly OutboxChange[],
    first: (next?: NextChanges) => Promise<number | void>,
  ): Promise<void> {
    const binding = this.bind(tx);
    const { id } = binding;
    const made = await first(typeof id === 'string' ? { transactionId: id, changes } : undefined);
    for (const change of changes.slice(made ?? 0)) await this.write(binding, change);
    if (changes.some((change) => change.kind === 'add' && !change.due)) this.deps.written();
  }

  async cancel(tx: unknown, scheduleId: string): Promise<boolean> {
    return this.write(requireOpen(this.bind(tx)), { kind: 'cancel', scheduleId });
  }

  /** The transaction that `Publisher` joins in this async context. After a commit there is none. */
  readonly openTransaction = (): OpenTransaction | undefined => {
    const transaction = this.deps.transactions.current;
    if (!transaction || transaction.state === 'committed') return undefined;
    const { handle, innerHandle, id, state, idOf, orderKey = transactionKey(id) } = transaction;
    if (state === 'failed') {
      const why = 'the code that sent it has outlived a transaction that rolled back';
      throw refusal(
        'TRANSACTION_ENDED',
        `The message was not sent: ${why}; to send it anyway, set immediate: true`,
      );
    }
    return {
      ending: state === 'open' ? undefined : transaction.ended(),
      idOf: innerHandle ? undefined : idOf,
      add: (built, { delayMs, isOrdered }) =>
        this.addBuilt(innerHandle ?? new Binding(handle, true, id), built, {
          key: isOrdered && !delayMs ? orderKey : undefined,
          due: delayMs ? { afterMs: delayMs } : undefined,
        }),
    };
  };

  private write(binding: Binding, change: Change): Promise<boolean> {
    const handle = binding.handle as object;
    const { unfinished } = this;
    const beforeCommit = currentTransaction.getStore()?.unfinished;
    const isAlone = !unfinished.get(handle);
    if (change instanceof Promise) change.catch(ignore);
    unfinished.set(handle, (unfinished.get(handle) ?? 0) + 1);
    beforeCommit?.add();
    return this.dispatch(binding, change, isAlone).finally(() => {
      const left = (unfinished.get(handle) as number) - 1;
      if (left > 0) unfinished.set(handle, left);
      else unfinished.delete(handle);
      beforeCommit?.remove();
    });
  }

  /** The server answers in order, so a write that first asks for the id takes its place behind the earlier ones. */
  private async dispatch(binding: Binding, change: Change, isAlone: boolean): Promise<boolean> {
    const { handle, id } = binding;
    if (typeof id === 'string') return this.inTurn(handle, id, change);
    this.requireStillOpen(handle);
    if (id === undefined && isAlone && !(change instanceof Promise)) {
      const first = this.deps.outbox.apply(handle, change);
      (binding.id = first.then(({ transactionId }) => transactionId)).catch(ignore);
      const { transactionId, isDone } = await first;
      return isDone ?? this.inTurn(handle, transactionId, change);
    }
    const present = id && isAlone ? id : this.deps.transactions.store.idOf(handle);
    const [expected] = await Promise.all([(binding.id ??= present), present]);
    return this.inTurn(handle, expected, change);
  }

  private inTurn(handle: unknown, id: string, change: Change): Promise<boolean> {
    const earlier = this.lastWrites.get(id);
    const apply = async (ready: OutboxChange): Promise<boolean> => {
      this.requireStillOpen(handle);
      const { isDone } = await this.deps.outbox.apply(handle, ready, id);
      if (isDone === undefined) throw endedEarly();
      return isDone;
    };
    const result =
      earlier || change instanceof Promise
        ? Promise.all([change, earlier]).then(([ready]) => apply(ready))
        : apply(change);
    const forget = (): void => {
      if (this.lastWrites.get(id) === end) this.lastWrites.delete(id);
    };
    const end: Promise<void> = result.then(forget, () => (earlier ? earlier.then(forget) : forget()));
    this.lastWrites.set(id, end);
    return result;
  }

  private requireStillOpen(handle: unknown): void {
    const { store } = this.deps.transactions;
    if (store.isOpen(handle)) return;
    const cause = currentTransaction.getStore()?.handle === handle ? store.lastError?.() : undefined;
    throw cause ? failedEarlier(cause) : endedEarly();
  }
}

export function addition(message: StoredEnvelope, placement: Placement): OutboxChange {
  return { kind: 'add', envelope: writeEnvelope(message), body: message.body, ...placement };
}

/**
 * Routes a message for one of the app's own queues through that queue's `republishExchange`, if it has one. As on a
 * retried copy, a header keeps the route by which the message is recognised.
 */
export function toOwnQueue(
  { planned }: Pick<ExtensionHost, 'planned'>,
  message: StoredEnvelope,
): StoredEnvelope {
  const exchange = planned.queues.find(({ queue }) => queue === message.routingKey)?.origin.via;
  if (!exchange) return message;
  const headers = { ...message.properties.headers, [Header.originalExchange]: message.exchange };
  return { ...message, exchange, properties: { ...message.properties, headers } };
}

/** A proxy of an async context probably stands for this transaction. If it does not, only equal messages share an id. */
function idsThroughProxy({ idOf, opened, innerHandle }: Transaction, handle: unknown): Transaction['idOf'] {
  if (!idOf || !opened?.isInContext || innerHandle || !types.isProxy(handle)) return undefined;
  return (route, body) => idOf(`${route} ${digestOf(body)}`, body);
}

function requireOpen(binding: Binding): Binding {
  if (binding.wasOpen) return binding;
  const remedy = 'give it the handle of a transaction that has begun, and has neither failed nor ended';
  throw refusal('INVALID_MESSAGE', `outbox.in() was not given an open transaction; ${remedy}`);
}

function failedEarlier(cause: unknown): RabbitError {
  const problem =
    'The outbox cannot write to a transaction in which a statement has failed, even if its error was caught';
  return refusal('INVALID_MESSAGE', `${problem}: ${errorText(cause)}`, cause);
}

function endedEarly(): RabbitError {
  const remedy = 'await the call, and call outbox.in() anew in each transaction';
  return refusal(
    'INVALID_MESSAGE',
    `The transaction failed or ended before the outbox could write to it; ${remedy}`,
  );
}
