import { Subject } from 'rxjs';
import type { Notify } from '../../messages/notices.js';
import { Semaphore } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, isTransient } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import type { Connection } from '../connection/connection.js';
import { brokerReply, isBrokerReply, type QueueStatus } from '../port.js';
import type { Declaration, QueueDeclaration } from './declaration.js';
import { LONGEST_PAUSE_MS, RARE_VISIT_MS, HIDDEN_MS, KeptQueue } from './kept-queue.js';
import { type LongNames, UnwordedRefusal } from './risky-operations.js';
import { waitDelayOf, waitTargetOf } from './side-queues.js';

const TICK_MS = 500;
const MAX_VISITS = 4;

/** One consumer's poison queue may be another's work queue, so each role has an entry of its own. */
const idOf = ({ key, role }: Pick<QueueDeclaration, 'key' | 'role'>): string => (role ? key : `work ${key}`);

/**
 * A policy with `expires` deletes a queue that has no consumer, with its messages, and no client can see the policy.
 * So the keeper renews each work queue whose consumer is away, and each wait or poison queue that may hold messages.
 * The keeper also reports such a queue when it disappears all the same.
 */
export class QueueKeeper {
  /** A wait queue has got a message from this process, or was `found` with that many of another. */
  readonly waiting$ = new Subject<{ readonly queue: QueueDeclaration; readonly found?: number }>();
  private readonly queues = new Map<string, KeptQueue>();
  private readonly visits = new Semaphore(MAX_VISITS);
  private timer: Timer | undefined;
  private neededCount: number = 0;
  private hasWarned: boolean = false;

  /** `recreate` declares a missing queue again, if the app has registered it, and resolves with whether it did. */
  constructor(
    private readonly connection: Connection,
    private readonly broker: LongNames,
    private readonly notify: Notify,
    private readonly log: Log,
    private readonly recreate: (queue: QueueDeclaration) => Promise<boolean>,
    private readonly renews: boolean,
  ) {
    connection.changes$.subscribe(() => {
      this.timer?.cancel();
      this.timer = connection.raw?.renewQueue && connection.clock.every(TICK_MS, () => this.tick()).unref();
    });
  }

  /** Looks after a consumer's work queue, and its wait and poison queues, until the returned function is called. */
  keep(queue: string, declarations: readonly Declaration[], isAttached: () => boolean): () => void {
    const queues = declarations.filter((declaration) => declaration.kind === 'queue');
    const work = queues.find(({ spec }) => spec.name === queue);
    const expires = work && !work.temporary && work.spec.arguments['x-queue-type'] !== 'stream';
    const workQueue = expires ? this.find({ ...work, role: undefined }) : undefined;
    workQueue?.consumers.add(isAttached);
    const sides = queues.flatMap((item) => (item.role && item !== work ? this.find(item) : []));
    for (const side of sides) {
      // What another process left in a short wait is gone before the queue can expire, unless the work queue is full.
      const mayHoldMore =
        side.declaration.role === 'poison' || waitDelayOf(side.declaration) > LONGEST_PAUSE_MS;
      if (side.owners++ === 0 && mayHoldMore) side.dueAt = 0;
    }
    return () => {
      workQueue?.consumers.delete(isAttached);
      for (const side of sides) side.owners--;
      for (const kept of workQueue ? [workQueue, ...sides] : sides) this.dropIfUnwanted(kept);
    };
  }

  keepsWorkQueue(key: string): boolean {
    return this.queues.has(idOf({ key }));
  }

  holdsMessages(key: string): boolean {
    return this.queues.get(key)?.holdsMessages === true;
  }

  /** The broker has confirmed a message for this wait or poison queue. */
  used(declaration: QueueDeclaration): void {
    const kept = this.find(declaration);
    const now = this.connection.clock.elapsed();
    kept.uses++;
    kept.holdsMessages = true;
    kept.need(now);
    // A message does not renew a queue, and this one may have been unused for nearly its `expires` time.
    if (this.timer && kept.dueAt <= now) this.visitSoon(kept);
    if (declaration.role === 'wait') this.waiting$.next({ queue: declaration });
  }

  /** A wait or poison queue that held messages was found missing. */
  vanished(key: string): void {
    const kept = this.queues.get(key);
    if (kept) this.onMissing(kept);
  }

  /** The app has deleted the queue on purpose. */
  deleted(key: string): void {
    for (const id of [key, idOf({ key })]) {
      const kept = this.queues.get(id);
      if (kept) this.endVisits(kept);
    }
  }

  private onMissing(kept: KeptQueue): void {
    const { spec, role = 'work' } = kept.declaration;
    if (kept.holdsMessages) this.notify({ type: 'queue-vanished', queue: spec.name, kind: role });
    this.endVisits(kept);
  }

  /** Asking for a missing queue writes to the broker's log, so the regular visits end until it is used again. */
  private endVisits(kept: KeptQueue): void {
    kept.holdsMessages = false;
    kept.hidesUntil = undefined;
    if (kept.declaration.role) kept.rest(Infinity);
    else kept.dueAt = Infinity;
    this.dropIfUnwanted(kept);
  }

  private find(declaration: QueueDeclaration): KeptQueue {
    let kept = this.queues.get(idOf(declaration));
    if (!kept) this.queues.set(idOf(declaration), (kept = new KeptQueue(declaration)));
    return kept;
  }

  private dropIfUnwanted(kept: KeptQueue): void {
    const id = idOf(kept.declaration);
    if (!kept.isWanted && this.queues.get(id) === kept) this.queues.delete(id);
  }

  private tick(): void {
    const now = this.connection.clock.elapsed();
    this.neededCount = 0;
    for (const kept of this.queues.values()) {
      if (kept.consumers.size > 0) this.followConsumers(kept, now);
      if (kept.neededSince !== undefined) this.neededCount++;
      if (kept.dueAt <= now) this.visitSoon(kept);
    }
  }

  private followConsumers(kept: KeptQueue, now: number): void {
    for (const isAttached of kept.consumers) {
      if (!isAttached()) continue;
      kept.isLikelyQuorum = true;
      kept.holdsMessages = false;
      return kept.rest(Infinity);
    }
    // A consumer that is only changing its channel is back by the next tick.
    kept.need(now, TICK_MS / 2);
  }

  private visitSoon(kept: KeptQueue): void {
    if (kept.isBeingVisited) return;
    kept.isBeingVisited = true;
    void this.visits
      .run(() => this.visit(kept))
      .catch((error: unknown) => this.onFailure(kept, error))
      .finally(() => (kept.isBeingVisited = false));
  }

  private async visit(kept: KeptQueue): Promise<void> {
    if (kept.dueAt === Infinity) return;
    const { declaration, uses } = kept;
    const { spec, role } = declaration;
    const now = this.connection.clock.elapsed();
    kept.visited(now, this.neededCount);
    let status: QueueStatus;
    try {
      // This also renews a classic queue.
      status = await this.broker.checkQueue(spec.name);
    } catch (error) {
      if (!isBrokerReply(error, 'missing')) throw error;
      if (kept.uses !== uses || kept.dueAt === Infinity) return;
      this.onMissing(kept);
      return this.lookAgain(kept, now);
    }
    if (kept.dueAt === Infinity) return;
    if (status.consumerCount > 0) {
      // Someone's consumer keeps it alive, and may be emptying it.
      if (!role) kept.dueAt = now + LONGEST_PAUSE_MS;
      if (role && kept.neededSince === undefined) kept.rest(now + LONGEST_PAUSE_MS);
      return;
    }
    if (role === 'wait' && status.messageCount > 0 && uses === 0 && !kept.holdsMessages)
      this.waiting$.next({ queue: declaration, found: status.messageCount });
    if (role === 'wait' && kept.holdsMessages) kept.hidesUntil = now + HIDDEN_MS;
    if (!role && status.messageCount > 0 && !kept.holdsMessages) this.suspectWaitsOf(spec.name, now);
    if (kept.uses === uses) kept.holdsMessages = status.messageCount > 0;
    if (!role || kept.holdsMessages) kept.need(now);
    else if (this.renews && kept.hidesUntil !== undefined && now < kept.hidesUntil) {
      kept.rest(now + LONGEST_PAUSE_MS);
      if (await this.hasBacklog(kept)) kept.hidesUntil = now + HIDDEN_MS;
    } else {
      kept.hidesUntil = undefined;
      const isShortWait = role === 'wait' && waitDelayOf(declaration) <= LONGEST_PAUSE_MS;
      kept.rest(isShortWait ? Infinity : now + LONGEST_PAUSE_MS);
      return this.dropIfUnwanted(kept);
    }
    if (!this.renews || now < kept.refusedUntil) return;
    kept.isQuorum ??= await this.isQuorum(kept);
    if (kept.isQuorum) await this.connection.raw?.renewQueue?.(spec.name);
    kept.refusals = 0;
  }

  /** A work queue with a backlog may have refused what an earlier process left in its wait queues. */
  private suspectWaitsOf(queue: string, now: number): void {
    for (const kept of this.queues.values()) {
      if (kept.declaration.role !== 'wait' || waitTargetOf(kept.declaration) !== queue) continue;
      kept.hidesUntil = now + HIDDEN_MS;
      kept.dueAt = Math.min(kept.dueAt, now);
    }
  }

  /** Whether a wait queue's work queue may be full. The broker logs each look that it refuses, so those are rare. */
  private async hasBacklog(wait: KeptQueue): Promise<boolean> {
    const now = this.connection.clock.elapsed();
    if (now < wait.targetRefusedUntil) return false;
    try {
      return (await this.broker.checkQueue(waitTargetOf(wait.declaration))).messageCount > 0;
    } catch (error) {
      if (isTransient(error)) throw error;
      wait.targetRefusedUntil = now + RARE_VISIT_MS;
      return false;
    }
  }

  /** Another instance may create a missing wait or poison queue, leave a message there, and stop. */
  private async lookAgain(kept: KeptQueue, now: number): Promise<void> {
    const { declaration } = kept;
    if (declaration.role === 'wait' && waitDelayOf(declaration) > RARE_VISIT_MS)
      kept.rest(now + RARE_VISIT_MS);
    if (declaration.role === 'poison' && (await this.recreate(declaration)) && kept.neededSince === undefined)
      kept.rest(now + LONGEST_PAUSE_MS);
  }

  /** Declaring a queue that exists only compares. The broker compares `durable` and `auto_delete` first. */
  private async isQuorum({ declaration: { spec, mode }, isLikelyQuorum }: KeptQueue): Promise<boolean> {
    if (mode === 'off' && isLikelyQuorum) return true;
    try {
      await this.broker.compare(spec.name, (channel) => channel.declareQueue(spec));
      return spec.arguments['x-queue-type'] === 'quorum';
    } catch (error) {
      const reply = brokerReply(error);
      if (isLikelyQuorum && (reply?.kind === 'no-permission' || error instanceof UnwordedRefusal))
        return true;
      if (reply?.kind !== 'inequivalent') throw error;
      if (reply.argument === 'x-queue-type') return reply.current === 'quorum';
      return reply.argument !== 'durable' && reply.argument !== 'auto_delete';
    }
  }

  private onFailure(kept: KeptQueue, error: unknown): void {
    if (kept.dueAt === Infinity || !this.connection.raw) return;
    const isRefusal = !isTransient(error);
    kept.failed(this.connection.clock.elapsed(), isRefusal);
    if (this.hasWarned || !kept.holdsMessages || !isRefusal) return;
    this.hasWarned = true;
    this.log.warn(
      `The queue "${kept.declaration.spec.name}" holds messages and cannot be kept alive, so a policy with "expires" ` +
        `would delete it: ${errorText(error)}. The account needs the read permission, and room for one more connection`,
    );
  }
}
