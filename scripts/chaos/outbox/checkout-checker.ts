import { violation } from '../rig/scenario.js';
import type { Evidence, Tables } from './evidence.js';
import { ENDINGS, INITIAL_CENTS, INITIAL_STOCK, purchaseOf, SAGA_STEPS, type StepName } from './workload.js';

/** The writer publishes these three in one transaction, under one key. */
const PUBLISHED_ORDER: readonly StepName[] = ['placed', 'amended-1', 'amended-2'];
/** The ways from a saga's start to its end, without the amendments. */
const PATHS: readonly string[] = [
  'placed reserved paid',
  'placed reserved declined',
  'placed reserved unpaid',
  'placed reserved unpaid paid-late',
  'placed reserved unpaid declined-late',
  'placed unpaid reserved-late',
];

/** All that the tables say about one checkout. */
export interface Story {
  readonly id: number;
  /** What became of the transaction that placed the checkout. */
  order: 'committed' | 'lost' | 'rolled-back';
  /** The steps that survived, in their order. */
  readonly steps: StepName[];
  readonly lostSteps: StepName[];
  takenCents: number;
  hasParkedEvent: boolean;
}

export function stories(tables: Tables & Partial<Pick<Evidence, 'leftovers'>>): Story[] {
  const { checkouts, steps, takings, lostInFailover, leftovers = [] } = tables;
  const byId = new Map<number, Story>();
  const storyOf = (id: number): Story => {
    if (!byId.has(id))
      byId.set(id, {
        id,
        order: 'rolled-back',
        steps: [],
        lostSteps: [],
        takenCents: 0,
        hasParkedEvent: false,
      });
    return byId.get(id)!;
  };
  for (const { id } of checkouts) storyOf(id).order = 'committed';
  for (const { id } of lostInFailover.checkouts) storyOf(id).order = 'lost';
  for (const { id, name } of [...steps].sort((a, b) => a.position - b.position)) storyOf(id).steps.push(name);
  for (const { id, name } of lostInFailover.steps) storyOf(id).lostSteps.push(name);
  for (const { id, cents } of takings) storyOf(id).takenCents += cents;
  const parked = new Set(
    leftovers.filter(({ queue }) => queue.endsWith('.saga.checkout.poison')).map(({ id }) => id),
  );
  for (const story of byId.values()) story.hasParkedEvent = parked.has(story.id);
  return [...byId.values()];
}

/**
 * A failover lost a commit of this checkout, and no redelivery made it again. No client can mend that, so the checkout
 * may end wrongly or never. The same holds when its start was made again only after an event had been parked for the lack
 * of it, as by a worker that was frozen meanwhile. It must still not end twice or be charged twice.
 */
export function isBroken({ order, steps, lostSteps, hasParkedEvent }: Story): boolean {
  if (hasParkedEvent && lostSteps.includes('placed')) return true;
  return order === 'lost' || lostSteps.some((name) => !steps.includes(name));
}

const only = (steps: readonly StepName[], names: readonly StepName[]): StepName[] =>
  steps.filter((name) => names.includes(name));
const times = ({ steps }: Story, name: StepName): number => only(steps, [name]).length;
const idsOf = (all: readonly Story[], isWrong: (story: Story) => boolean): number[] =>
  all.filter(isWrong).map(({ id }) => id);

export function unendedCheckouts(all: readonly Story[]): number[] {
  return idsOf(
    all,
    (story) => story.order === 'committed' && !isBroken(story) && only(story.steps, ENDINGS).length === 0,
  );
}

function isOutOfOrder(story: Story): boolean {
  const { steps, lostSteps } = story;
  if (isBroken(story) || only(steps, ENDINGS).length !== 1) return false;
  const path = only(steps, SAGA_STEPS).filter((name) => !name.startsWith('amended'));
  const published = only(steps, PUBLISHED_ORDER);
  // A step that is made again after a failover comes behind the events that were still in the queue.
  if (only(lostSteps, PUBLISHED_ORDER).length > 0)
    published.sort((a, b) => PUBLISHED_ORDER.indexOf(a) - PUBLISHED_ORDER.indexOf(b));
  return !PATHS.includes(path.join(' ')) || published.join() !== PUBLISHED_ORDER.join();
}

const centsDue = (story: Story): number =>
  isBroken(story) ? story.takenCents : times(story, 'paid') * purchaseOf(story.id).cents;

const unitsDue = (story: Story): number =>
  purchaseOf(story.id).units *
  (isBroken(story) ? times(story, 'stock-taken') - times(story, 'stock-returned') : times(story, 'paid'));

function totals(all: readonly Story[], key: 'sku' | 'customer', amount: (story: Story) => number): number[] {
  const sums: number[] = [];
  for (const story of all) {
    const index = purchaseOf(story.id)[key];
    sums[index] = (sums[index] ?? 0) + amount(story);
  }
  return sums;
}

export function checkoutViolations(tables: Evidence): string[] {
  const all = stories(tables);
  const [sold, spent] = [totals(all, 'sku', unitsDue), totals(all, 'customer', centsDue)];
  const wrongStock = tables.stock.filter(({ sku, units }) => units + (sold[sku] ?? 0) !== INITIAL_STOCK);
  const wrongWallets = tables.wallets.filter(
    ({ customer, cents }) => cents + (spent[customer] ?? 0) !== INITIAL_CENTS,
  );
  const findings = {
    'checkouts that never ended': unendedCheckouts(all),
    'checkouts that ended more than once': idsOf(all, ({ steps }) => only(steps, ENDINGS).length > 1),
    'checkouts that ran though rolled back': idsOf(all, ({ order }) => order === 'rolled-back'),
    'checkouts whose steps were out of order': idsOf(all, isOutOfOrder),
    'checkouts that were charged more than once': idsOf(all, (story) => times(story, 'charged') > 1),
    'checkouts that were charged wrongly': idsOf(all, (story) => story.takenCents !== centsDue(story)),
    'articles whose stock does not add up': wrongStock.map(({ sku }) => sku),
    'wallets that do not add up': wrongWallets.map(({ customer }) => customer),
  };
  return Object.entries(findings).flatMap(([what, ids]) => violation(what, ids));
}
