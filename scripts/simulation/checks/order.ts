import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import type { Copy } from '../broker/queue-record.js';
import type { World } from '../world.js';
import type { HandlerRun, HandlerRuns } from './handler-runs.js';

/** A message that a quorum queue has taken back this often loses its place. */
const MAX_RETURNS = 10;
/** So does one whose call has lost its channel twice to these. */
const BLAMING_FAULTS = ['consumer timeout', 'freeze'];

export interface OrderFacts {
  keyOf(id: string): string | undefined;
  /** Whether the message has been handled or parked, or has lost its place as a suspect of crashes. */
  hasPassed(id: string): boolean;
}

/** Holds the calls of one `orderBy` handler against the broker's own order. */
export class OrderCheck {
  constructor(
    private readonly world: World,
    private readonly queue: string,
    private readonly options: ConsumerOptions,
    private readonly runs: HandlerRuns,
    private readonly facts: OrderFacts,
  ) {}

  began(run: HandlerRun): void {
    const { world, facts, options } = this;
    const id = run.ids[0]!;
    const key = facts.keyOf(id);
    if (key === undefined) return;
    const isRival = (other: string): boolean => other !== id && facts.keyOf(other) === key;
    const contents = world.host.recordOf(this.queue)?.contents ?? [];
    const own = heldFor(run, contents);
    // An instance whose connection the broker has ended cannot know that yet.
    const spansInstances = options.orderScope !== 'instance' && own.length > 0;

    for (const other of this.runs.running.filter(({ ids }) => isRival(ids[0]!))) {
      const isAbandoned = world.now - (other.abortedAt ?? Infinity) >= (options.abandonAfterMs ?? Infinity);
      const isForbidden =
        other.instance === run.instance
          ? !isAbandoned
          : spansInstances && !other.signal.aborted && heldFor(other, contents).length > 0;
      const what = `${id} starts in ${run.instance.name} while ${other.ids[0]} runs in ${other.instance.name}`;
      if (isForbidden) world.fail('order by key', what, id, other.ids[0]!);
    }

    if (!spansInstances) return;
    const place = Math.min(...own.map(({ serial }) => serial));
    const skipped = contents.find(
      (copy) => copy.serial < place && isRival(copy.id) && this.keepsItsPlace(copy),
    );
    if (skipped)
      world.fail('order by key', `${id} starts before ${skipped.id}, which is ahead of it`, id, skipped.id);
  }

  private keepsItsPlace({ id, deliveries }: Copy): boolean {
    const mayBeBlamed = BLAMING_FAULTS.some((fault) => this.world.struck.has(fault));
    const isSuspect = mayBeBlamed && this.runs.abortsOf(id) >= 2;
    return !this.facts.hasPassed(id) && deliveries <= MAX_RETURNS && !isSuspect;
  }
}

function heldFor({ ids, instance }: HandlerRun, contents: readonly Copy[]): Copy[] {
  return contents.filter(
    ({ id, holder }) => id === ids[0] && holder?.instance === instance && holder.isOpenAtClient,
  );
}
