import type { Posting } from '../../../../lib/persistence/store/limit-store.js';
import type { ListedSaga } from '../../../../lib/persistence/store/store.js';
import type { JobId, StoredRuns, StoredSchedule } from '../../../../lib/persistence/store/recurring-store.js';

/** Rows by their primary key. Others see a transaction's changes only after its commit. */
export class Table<Row> {
  readonly committed = new Map<string, Row>();
  /** By transaction, the rows that it has written, and `undefined` for one that it has deleted. */
  private readonly drafts = new Map<object, Map<string, Row | undefined>>();

  constructor(private readonly name: string) {}

  /** The name of a row's lock. */
  lockOf(key: string): string {
    return `${this.name} ${key}`;
  }

  get(key: string, reader?: object): Row | undefined {
    const draft = reader && this.drafts.get(reader);
    return draft?.has(key) ? draft.get(key) : this.committed.get(key);
  }

  rows(reader?: object): Row[] {
    const draft = reader && this.drafts.get(reader);
    if (!draft) return [...this.committed.values()];
    return [...new Map([...this.committed, ...draft]).values()].filter((row) => row !== undefined);
  }

  write(writer: object, key: string, row: Row | undefined): void {
    this.drafts.set(writer, (this.drafts.get(writer) ?? new Map<string, Row | undefined>()).set(key, row));
  }

  end(writer: object, isCommit: boolean): void {
    const draft = this.drafts.get(writer);
    this.drafts.delete(writer);
    if (!draft || !isCommit) return;
    for (const [key, row] of draft)
      if (row === undefined) this.committed.delete(key);
      else this.committed.set(key, row);
  }
}

export const keyOf = (...parts: readonly unknown[]): string => JSON.stringify(parts);

export interface StoredMessage {
  readonly id: number;
  readonly owner: string;
  readonly key: string | undefined;
  readonly envelope: string;
  readonly body: Buffer;
}

/** A row of the outbox, or a held one. */
export interface MessageRow extends StoredMessage {
  readonly createdMs: number;
  isHeld: boolean;
  attempts: number;
  error: string | undefined;
}

export interface ScheduledMessageRow extends StoredMessage {
  readonly dueMs: number;
  readonly scheduleId: string | undefined;
}

export interface LeaseRow {
  instance: string;
  adopter: string | null;
  expiresMs: number;
  marker: string | null;
  /** The client that took it last. The instance's name has a hostname and a pid, which no trace may show. */
  takenBy?: string;
}

export interface LimitNoteRow extends Posting {
  /** By the server's `elapsed()` and by its `now()`. */
  readonly postedMs: number;
  readonly delaysMs: number;
}

export interface LimitRow {
  /** By member. */
  readonly notes: ReadonlyMap<string, LimitNoteRow>;
  /** The server of the last post, and the `elapsed()` of the first post after that had changed. */
  readonly server: string;
  readonly serverChangedMs: number;
}

export interface InboxRow {
  readonly owner: string;
  readonly patterns: readonly string[];
  readonly handledMs: number;
}

export interface StoredSaga extends ListedSaga {
  readonly owner: string;
  readonly name: string;
  readonly completedMs: number | undefined;
}

export interface StoredJob extends JobId {
  readonly revision?: string;
  readonly schedule?: StoredSchedule;
  readonly runs: StoredRuns;
  readonly holder?: string;
  readonly heldUntilMs: number;
}

/** An operator's retry sets a blocked key's turn to this. */
export const REQUESTED_MS = 0;

/** One owner's messages that are due. Only statements that commit by themselves change these rows. */
export class MessageQueue {
  /** By id. */
  rows: MessageRow[] = [];
  /** The time of each blocked key's next turn. */
  readonly blockedKeys = new Map<string, number>();

  copy(): Pick<MessageQueue, 'rows' | 'blockedKeys'> {
    return { rows: this.rows.map((row) => ({ ...row })), blockedKeys: new Map(this.blockedKeys) };
  }

  add(message: StoredMessage, createdMs: number): void {
    const place = this.rows.findLastIndex(({ id }) => id < message.id) + 1;
    this.rows.splice(place, 0, { ...message, createdMs, isHeld: false, attempts: 0, error: undefined });
  }
}

/** A message without a key has one of its own, which no other string can equal. */
export const relayKeyOf = ({ id, key }: StoredMessage): string =>
  key === undefined ? String(id) : JSON.stringify(key);

export const shownIdOf = ({ id, envelope }: StoredMessage): string =>
  `${id}-${(envelope.length + 1).toString(16)}`;

export class Tables {
  version: number = 0;
  readonly scheduled = new Table<ScheduledMessageRow>('scheduled');
  readonly inbox = new Table<InboxRow>('inbox');
  readonly sagas = new Table<StoredSaga>('sagas');
  readonly recurringJobs = new Map<string, StoredJob>();
  readonly leases = new Map<string, LeaseRow>();
  readonly limits = new Map<string, LimitRow>();
  private readonly queues = new Map<string, MessageQueue>();
  private lastId: number = 0;

  /** Every owner that has messages or has had a relay, by name. */
  get owners(): string[] {
    const owners = new Set([...this.leases.keys(), ...this.scheduled.rows().map(({ owner }) => owner)]);
    for (const [owner, { rows, blockedKeys }] of this.queues)
      if (rows.length + blockedKeys.size > 0) owners.add(owner);
    return [...owners].sort();
  }

  /** Gives the function that brings back what has committed by now. The sequence goes back too. */
  snapshot(): () => void {
    const { lastId } = this;
    const maps: Map<string, object>[] = [
      this.scheduled.committed,
      this.inbox.committed,
      this.sagas.committed,
      this.recurringJobs,
      this.leases,
      this.limits,
    ];
    const copies = maps.map((map) => [...map].map(([key, row]) => [key, { ...row }] as const));
    const queues = new Map([...this.queues.values()].map((queue) => [queue, queue.copy()]));
    return () => {
      this.lastId = lastId;
      maps.forEach((map, index) => {
        map.clear();
        for (const [key, row] of copies[index]!) map.set(key, row);
      });
      for (const queue of this.queues.values()) Object.assign(queue, queues.get(queue) ?? new MessageQueue());
    };
  }

  nextId(): number {
    return ++this.lastId;
  }

  queueOf(owner: string): MessageQueue {
    let queue = this.queues.get(owner);
    if (!queue) this.queues.set(owner, (queue = new MessageQueue()));
    return queue;
  }

  /** With their primary keys, earliest first. */
  scheduledOf(owner: string): [string, ScheduledMessageRow][] {
    return [...this.scheduled.committed]
      .filter(([, row]) => row.owner === owner)
      .sort(([, a], [, b]) => a.dueMs - b.dueMs || a.id - b.id);
  }
}
