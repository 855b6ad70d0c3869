import type { RawConnection } from '../../broker/port.js';
import { queueKey } from '../../broker/topology/declaration.js';
import { isLastingRefusal, type PauseStore, type StoredPause } from '../../broker/topology/pause-store.js';
import { pauseNoteQueue, pauseSwitch } from '../../broker/topology/side-queues.js';
import { Semaphore } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, ignore } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';

/** Leaves two of the promised five seconds for the poll itself. */
export const PAUSE_POLL_MS = 3000;
/** A poll asks about this many queues on one channel, one after another. */
const QUEUES_PER_LANE = 75;
const MAX_LANES = 8;
/** Reading the note shows a pause that was replaced between two polls, and renews its queue against `expires`. */
const NOTE_MS = 15_000;
/** The broker logs each look at a missing switch or note. */
const RECHECK_MS = 60_000;
const MAX_UNFOLLOWED = 1000;

/** The apps on one in-memory broker. Each is told of a change at once, so none polls. */
export type PausePeers = Set<StoredPauses>;

/** What this process knows of one queue's pause. */
class Entry {
  pause: StoredPause | undefined;
  readonly followers = new Set<() => Promise<unknown>>();
  /** Why the switch cannot be read. */
  refusal: string | undefined;
  isForbidden: boolean = false;
  /** What the note says, for the status of an account that may read but not configure. */
  noted: StoredPause | undefined;
  seen: { readonly on: RawConnection | undefined; readonly at: number } = { on: undefined, at: -Infinity };
  /** Looks run one after another, so that an old answer never replaces a newer one. */
  looks: Promise<unknown> = Promise.resolve();
  note: { dueAt: number; misses: number; reading?: Promise<void> } = { dueAt: 0, misses: 0 };

  constructor(
    readonly queue: string,
    public mayCreate: boolean,
  ) {}
}

/** Follows the stored pauses of one connection's queues, with one poll for all of them, and changes them. */
export class StoredPauses {
  private readonly sharedPlans = new WeakMap<object, QueuePlan>();
  private readonly entries = new Map<string, Entry>();
  /** A note's queue may be on a node that is down, where a read hangs. */
  private readonly noteReads = new Semaphore(2);
  private timer: Timer | undefined;
  private isPolling: boolean = false;
  private hasLoggedRefusal: boolean = false;

  /** `setting` is the module's `storedPause` option, and `self` names this instance in the pauses that it makes. */
  constructor(
    private readonly store: PauseStore,
    private readonly deps: Pick<ConsumingDeps, 'connection' | 'clock' | 'log' | 'notify'>,
    private readonly setting: boolean | undefined,
    private readonly self: string,
    private readonly peers: PausePeers | undefined,
  ) {
    deps.connection.changes$.subscribe((change) => {
      if (change === 'blocked' || change === 'unblocked') return;
      this.timer?.cancel();
      peers?.delete(this);
      if (change !== 'opened') return;
      if (peers) peers.add(this);
      else this.timer = deps.clock.every(PAUSE_POLL_MS, () => void this.poll()).unref();
      // A consumer that is not paused looks for itself, before it attaches.
      for (const entry of this.entries.values()) if (entry.pause) this.look(entry).catch(ignore);
    });
  }

  /** Calls `changed` when the queue is paused or resumed, until the returned function is called. */
  follow(plan: QueuePlan, changed: () => Promise<unknown>): () => void {
    for (const { pair } of plan.handlers) if (pair?.queue === plan.queue) this.sharedPlans.set(pair, plan);
    const entry = this.entryFor(plan);
    entry?.followers.add(changed);
    return () => void entry?.followers.delete(changed);
  }

  /** The queue whose pause stops this consumer. A `broadcast` RPC handler's own queue follows its shared one. */
  followedBy(plan: QueuePlan): QueuePlan {
    const pair = plan.queueKind === 'temporary' ? plan.handlers[0]?.pair : undefined;
    return (pair && this.sharedPlans.get(pair)) ?? plan;
  }

  /** The pause that this consumer is known to be under. */
  of(own: QueuePlan): StoredPause | undefined {
    const plan = this.followedBy(own);
    const pause = this.entries.get(plan.queue)?.pause;
    return pause && this.exclusionOf(plan) === undefined ? pause : undefined;
  }

  /** Why a stored pause would not stop this consumer, as a clause. */
  obstacleOf(own: QueuePlan): string | undefined {
    const plan = this.followedBy(own);
    return this.exclusionOf(plan) ?? this.entries.get(plan.queue)?.refusal;
  }

  /** Whether the broker has refused this account the queue's switch. */
  isForbidden(queue: string): boolean {
    return this.entries.get(queue)?.isForbidden === true;
  }

  /** Asks the broker, unless a recent answer will do. Rejects only while the broker cannot be asked. */
  async isPaused(plan: QueuePlan, trustsRecent: boolean): Promise<boolean> {
    const entry = this.entryFor(plan);
    if (entry && !(trustsRecent && this.isRecent(entry))) await this.look(entry);
    return entry?.pause !== undefined;
  }

  /** For status. It creates nothing new. It does not trust the last poll, so that all instances give one answer. */
  async read(queue: string): Promise<StoredPause | undefined> {
    if (this.setting === false || !canHaveSwitch(queue)) return undefined;
    const entry = this.entryOf(queue, false);
    const isDue = this.deps.clock.elapsed() - entry.seen.at >= RECHECK_MS;
    if (entry.followers.size === 0 && (entry.refusal ? isDue : !this.isRecent(entry))) {
      await this.look(entry, true).then(() => entry.note.reading);
      entry.noted = entry.isForbidden ? await this.store.readNote(queue).catch(() => undefined) : undefined;
    } else if (entry.followers.size > 0) {
      await this.look(entry);
      if (entry.pause && entry.note.dueAt === 0) await entry.note.reading;
    }
    return entry.pause ?? entry.noted;
  }

  /** Resolves once the broker has stored it, and this instance has stopped. An earlier pause stays as it is. */
  async pause(
    queue: string,
    { by = this.self, reason }: Pick<StoredPause, 'by' | 'reason'>,
  ): Promise<{ pause: StoredPause; isNew: boolean; noteError?: unknown }> {
    const at = new Date(this.deps.clock.now()).toISOString();
    const result = await this.store.pause(queue, { by, at, ...(reason && { reason }) });
    if (result.noteError !== undefined)
      this.deps.log.warn(
        `"${queue}" is paused, but who and why could not be stored in "${pauseNoteQueue(queue).name}": ${errorText(result.noteError)}`,
      );
    await this.announce(queue);
    return result;
  }

  /** Resolves with whether the queue was paused. */
  async resume(queue: string): Promise<boolean> {
    const wasPaused = await this.store.resume(queue);
    await this.announce(queue);
    return wasPaused;
  }

  close(): Promise<void> {
    return this.store.close();
  }

  private async announce(queue: string): Promise<void> {
    for (const pauses of new Set([this, ...(this.peers ?? [])])) {
      const entry = pauses.entries.get(queue);
      if (!entry) continue;
      entry.note.dueAt = 0;
      // After a failure the next poll, or the next connection, looks again.
      await pauses.look(entry, true).catch(ignore);
      await Promise.all([entry.note.reading, pauses.tellFollowers(entry)]);
    }
  }

  private exclusionOf(plan: QueuePlan): string | undefined {
    if (!isShared(plan)) return 'its queue is temporary, exclusive or auto-delete';
    if (!canHaveSwitch(plan.queue)) return "its queue's name is too long, or is the broker's";
    if (this.setting === false) return 'storedPause is false';
    if (plan.origin.mode === 'off' && !this.setting) return "declare is 'off'; set storedPause: true";
    return undefined;
  }

  private entryFor(own: QueuePlan): Entry | undefined {
    const plan = this.followedBy(own);
    if (this.exclusionOf(plan) !== undefined) return undefined;
    return this.entryOf(plan.queue, this.setting ?? plan.origin.mode === 'assert');
  }

  private entryOf(queue: string, mayCreate: boolean): Entry {
    let entry = this.entries.get(queue);
    if (!entry) {
      if (this.entries.size % MAX_UNFOLLOWED === 0)
        for (const old of this.entries.values()) if (old.followers.size === 0) this.entries.delete(old.queue);
      this.entries.set(queue, (entry = new Entry(queue, mayCreate)));
    }
    if (mayCreate && !entry.mayCreate) Object.assign(entry, { mayCreate, refusal: undefined });
    return entry;
  }

  private isRecent({ seen }: Entry): boolean {
    const { connection, clock } = this.deps;
    return seen.on === connection.raw && clock.elapsed() - seen.at < PAUSE_POLL_MS;
  }

  private async poll(): Promise<void> {
    if (this.isPolling) return;
    this.isPolling = true;
    const followed = [...this.entries.values()].filter(({ followers }) => followers.size > 0);
    const remaining = followed.values();
    const lane = async (): Promise<void> => {
      // What fails is tried again by the next poll, and must not keep the queues behind it from being asked about.
      for (const entry of remaining) await this.look(entry).catch(ignore);
    };
    const lanes = Math.min(Math.ceil(followed.length / QUEUES_PER_LANE), MAX_LANES);
    await Promise.all(Array.from({ length: lanes }, lane));
    this.isPolling = false;
  }

  private look(entry: Entry, despiteRefusal: boolean = false): Promise<void> {
    const looked = entry.looks.then(() => this.ask(entry, despiteRefusal));
    entry.looks = looked.catch(ignore);
    return looked;
  }

  /** The broker logs a refusal, so it is not asked again on the same connection, unless only that could end a pause. */
  private async ask(entry: Entry, despiteRefusal: boolean): Promise<void> {
    const { queue, mayCreate, pause } = entry;
    const { connection, clock } = this.deps;
    const asked = { on: connection.raw, at: clock.elapsed() };
    const isSameConnection = entry.seen.on === asked.on;
    if (entry.refusal && isSameConnection && !pause && !despiteRefusal) return;
    entry.isForbidden = false;
    try {
      const isThere =
        mayCreate || (isSameConnection && !entry.refusal) || (await this.store.hasSwitch(queue));
      this.take(entry, isThere && (await this.store.isPaused(queue, pause !== undefined)));
      const { name } = pauseSwitch(queue, false);
      entry.refusal = isThere
        ? undefined
        : `declare is 'check', and the exchange "${name}" is missing; set storedPause: true`;
    } catch (error) {
      if (!isLastingRefusal(error)) throw error;
      entry.isForbidden = true;
      entry.refusal = `the exchange "${pauseSwitch(queue, false).name}" cannot be declared (${errorText(error)})`;
    }
    entry.seen = asked;
    if (!entry.refusal || entry.followers.size === 0 || this.hasLoggedRefusal) return;
    this.hasLoggedRefusal = true;
    this.deps.log.info(`A stored pause of "${queue}" will not stop this instance: ${entry.refusal}`);
  }

  private take(entry: Entry, isPaused: boolean): void {
    const { queue, followers } = entry;
    const hasChanged = isPaused !== (entry.pause !== undefined);
    if (hasChanged) {
      entry.pause = isPaused ? {} : undefined;
      entry.note = { dueAt: 0, misses: 0 };
      void this.tellFollowers(entry);
    }
    const { note } = entry;
    if (isPaused && !note.reading && this.deps.clock.elapsed() >= note.dueAt)
      note.reading = this.readNote(entry, hasChanged).finally(() => (note.reading = undefined));
    if (isPaused || !hasChanged || followers.size === 0) return;
    this.deps.log.info(`The queue "${queue}" is resumed for every instance`);
    this.deps.notify({ type: 'queue-resumed', queue });
  }

  private async tellFollowers({ followers }: Entry): Promise<void> {
    await Promise.allSettled([...followers].map((changed) => changed()));
  }

  /** The note is written a moment after the switch, so the first misses are not final. */
  private async readNote(entry: Entry, isNew: boolean): Promise<void> {
    const { queue, note } = entry;
    const { clock, log, notify } = this.deps;
    const found = await this.noteReads.run(() => this.store.readNote(queue)).catch(() => undefined);
    if (entry.note !== note) return;
    note.misses = found ? 0 : note.misses + 1;
    note.dueAt = clock.elapsed() + (found ? NOTE_MS : note.misses < 3 ? 0 : RECHECK_MS);
    entry.pause = found ?? entry.pause;
    if (!isNew || entry.followers.size === 0) return;
    log.warn(`${describePause(queue, found ?? {})}, so its consumer takes no messages`);
    notify({ type: 'queue-paused', queue, ...found });
  }
}

/** Whether other instances can consume from the queue too, and it outlives a pause. */
export function isShared({ queue, queueKind, declarations }: QueuePlan): boolean {
  const own = declarations.find(({ key }) => key === queueKey(queue));
  return queueKind !== 'temporary' && !(own?.kind === 'queue' && (own.spec.exclusive || own.spec.autoDelete));
}

export function canHaveSwitch(queue: string): boolean {
  return fitsShort(pauseSwitch(queue, false).name) && !queue.startsWith('amq.');
}

/** A sentence without its full stop. */
export function describePause(queue: string, { by, at, reason }: StoredPause): string {
  const details = [by && ` by ${by}`, at && ` at ${at}`, reason && ` (${reason})`].filter(Boolean).join('');
  return `The queue "${queue}" was paused for every instance${details}`;
}
