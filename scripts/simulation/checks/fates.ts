import { deferredQueueOwner, poisonQueueName } from '../../../lib/broker/topology/side-queues.js';
import { Header } from '../../../lib/messages/message.js';
import type { Copy } from '../broker/queue-record.js';
import type { Unfinished } from '../workload.js';
import type { World } from '../world.js';
import type { Ledger } from './ledger.js';

/** Under these faults the app goes on running, and so must keep its queues from expiring. */
const HARMLESS_TO_RENEWALS = new Set([
  'pause',
  'dependency down',
  'replay',
  'nacks',
  'alarm',
  'election',
  'reset',
  'consumer timeout',
  'deleted exchange',
]);
/** None of these is among the manual's causes of a duplicate. */
const NEVER_DUPLICATES = new Set(['dependency down', 'pause']);
/** None of these takes a message away from the process that holds it. */
const NEVER_A_CRASH = new Set(['dependency down', 'replay', 'nacks', 'election', 'deleted exchange']);

/** What became of each message of a ledger in one work queue. */
export class Fates {
  /** The messages that the manual allows to be lost. */
  readonly excused = new Set<string>();
  private readonly successes = new Map<string, number>();
  private readonly givenUp = new Set<string>();
  private readonly parked = new Set<string>();

  constructor(
    private readonly world: World,
    private readonly queue: string,
    private readonly ledger: Ledger,
  ) {
    world.host.watchers.push({
      stored: (name, copy) => name === poisonQueueName(queue) && this.onParked(copy),
      deleted: (name, ids, cause) => name.startsWith(queue) && this.onDeleted(name, ids, cause),
    });
  }

  /** Whether it has ever been handled or parked. */
  hasEnded(id: string): boolean {
    return this.successes.has(id) || this.parked.has(id);
  }

  /** A call has returned an outcome for the message. */
  returned(id: string, outcome: 'ack' | 'park' | 'defer'): void {
    if (outcome === 'ack') this.successes.set(id, (this.successes.get(id) ?? 0) + 1);
    if (outcome === 'park') this.givenUp.add(id);
  }

  unfinished(): Unfinished | undefined {
    const { host } = this.world;
    for (const name of host.queues.keys()) {
      const isSide = name.startsWith(`${this.queue}.wait.`) || deferredQueueOwner(name) === this.queue;
      if (name !== this.queue && !isSide) continue;
      const [id] = host.recordOf(name)!.ids;
      if (id !== undefined) return { what: `${id} is still in ${name}`, subjects: [id] };
    }
    return undefined;
  }

  /** `wasAborted` tells whether a call for that message has outlived its timeout, or been stopped. */
  check(wasAborted: (id: string) => boolean): void {
    const { world, queue } = this;
    const stillParked = new Set(world.host.recordOf(poisonQueueName(queue))?.ids);
    for (const { id } of this.ledger.confirmed) {
      const successes = this.successes.get(id) ?? 0;
      if (successes === 0 && !stillParked.has(id) && !this.excused.has(id))
        world.fail('nothing lost', `${id} was confirmed, and ${queue} has neither handled nor parked it`, id);
      if (successes > 1 && world.hasOnlyMet(NEVER_DUPLICATES) && !wasAborted(id))
        world.fail('no needless duplicate', `${queue} has handled ${id} ${successes} times`, id);
    }
  }

  private onParked({ id, message }: Copy): void {
    const { world } = this;
    const reason = String(message.properties.headers?.[Header.poisonReason]);
    const hasCause =
      reason === 'attempts-exhausted' ||
      (reason === 'handler' && this.givenUp.has(id)) ||
      (reason === 'crash-loop' && !world.hasOnlyMet(NEVER_A_CRASH));
    if (!hasCause) world.fail('limits hold', `${id} is parked as ${reason}, for which it gave no cause`, id);
    this.parked.add(id);
  }

  private onDeleted(name: string, ids: readonly string[], cause: 'operator' | 'expiry'): void {
    const { world } = this;
    // A copy whose original is not acked yet is no loss so far. The last check shows whether it was parked again.
    const isPoison = cause === 'expiry' && name === poisonQueueName(this.queue);
    const unacked = isPoison ? [...(world.host.recordOf(this.queue)?.held ?? [])].map(({ id }) => id) : [];
    const own = ids.filter((id) => this.ledger.sent.has(id) && !unacked.includes(id));
    if (cause === 'expiry' && world.hasOnlyMet(HARMLESS_TO_RENEWALS) && own.length > 0)
      world.fail('nothing lost', `${name} expired with ${own.join(' ')} while the app ran`, name);
    for (const id of own) this.excused.add(id);
  }
}
