import { ignore } from '../async/waiting.js';
import { type RabbitError, refusal } from '../message/errors.js';
import type { EnvelopeRequest, StoredEnvelope } from '../publishing/stored-envelopes.js';
import type { ExtensionHost } from '../runtime/extension.js';
import type { Database } from './adapters/database.js';
import { writeEnvelope } from './sql/envelope-text.js';
import type { DueTime, WriteQueries } from './sql/write-queries.js';

/** Where a message stands among the others. Keys and ids must stay under about 400 characters, to fit an index. */
export interface Placement {
  readonly key?: string;
  readonly due?: DueTime;
  readonly scheduleId?: string;
}

interface MessageWriterDeps {
  readonly host: Pick<ExtensionHost, 'buildEnvelope'>;
  readonly database: Database;
  readonly queries: WriteQueries;
  /** A message was written, and may commit soon. */
  written(): void;
}

/** Adds messages to transactions, in the order of the calls, and never outside the transaction of the call. */
export class MessageWriter {
  /** For each transaction with unfinished writes, the end of the last one. These promises never reject. */
  private readonly unfinished = new WeakMap<object, Promise<void>>();
  private readonly transactionIds = new WeakMap<object, Promise<string>>();

  constructor(private readonly deps: MessageWriterDeps) {}

  async add(tx: unknown, request: EnvelopeRequest, placement: Placement): Promise<StoredEnvelope> {
    this.requireOpen(tx);
    return this.addBuilt(tx, this.deps.host.buildEnvelope(request), placement);
  }

  /** For a message that `buildEnvelope` has already given. */
  addBuilt(
    tx: unknown,
    built: StoredEnvelope | Promise<StoredEnvelope>,
    { key, due, scheduleId }: Placement,
  ): Promise<StoredEnvelope> {
    const { queries } = this.deps;
    return this.inTurn(tx as object, built, async (message, transactionId) => {
      const row = { envelope: writeEnvelope(message), body: message.body, key, due, scheduleId };
      if (!(await queries.insert(tx, row, transactionId))) throw endedEarly();
      if (!due) this.deps.written();
      return message;
    });
  }

  async cancel(tx: unknown, scheduleId: string): Promise<boolean> {
    this.requireOpen(tx);
    return this.inTurn(tx, scheduleId, (id, transactionId) =>
      this.deps.queries.cancel(tx, id, transactionId),
    );
  }

  /** Resolves when the writes that nobody awaited have ended. */
  finished(tx: unknown): Promise<void> | undefined {
    return this.unfinished.get(tx as object);
  }

  private requireOpen(tx: unknown): asserts tx is object {
    if (this.deps.database.isTransaction(tx)) return;
    const remedy = 'give it the handle of a transaction that has begun, and has neither failed nor ended';
    throw refusal('INVALID_MESSAGE', `outbox.in() was not given an open transaction; ${remedy}`);
  }

  /**
   * A statement that must wait could run in the next transaction on the same connection, so it is tied to the id that
   * the transaction has now.
   */
  private inTurn<Input, Result>(
    tx: object,
    input: Input | Promise<Input>,
    write: (input: Input, transactionId?: string) => Promise<Result>,
  ): Promise<Result> {
    const earlier = this.unfinished.get(tx);
    const afterWaiting = async (): Promise<Result> => {
      const [ready, transactionId] = await Promise.all([input, this.transactionIdOf(tx), earlier]);
      if (!this.deps.database.isTransaction(tx)) throw endedEarly();
      return write(ready, transactionId);
    };
    const result = earlier || input instanceof Promise ? afterWaiting() : write(input);
    const forget = (): void => {
      if (this.unfinished.get(tx) === end) this.unfinished.delete(tx);
    };
    const end: Promise<void> = result.then(forget, () => (earlier ? earlier.then(forget) : forget()));
    this.unfinished.set(tx, end);
    return result;
  }

  /** Calls that are made together share one question. A pooled client may be in another transaction after that. */
  private transactionIdOf(tx: object): Promise<string> {
    let id = this.transactionIds.get(tx);
    if (id) return id;
    this.transactionIds.set(tx, (id = this.deps.queries.transactionId(tx)));
    Promise.resolve().then(() => this.transactionIds.delete(tx), ignore);
    return id;
  }
}

function endedEarly(): RabbitError {
  return refusal(
    'INVALID_MESSAGE',
    'The transaction ended before the outbox could write to it; await the call',
  );
}
