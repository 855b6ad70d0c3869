import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** The files that take longest, by a part of their path. */
const LONGEST = [
  'outbox/inbox-outage',
  'outbox/silent-connections',
  'outbox/adapters',
  'databases/store-pairs',
  'cli/topology',
  'connection/broker-trouble',
  'connection/silent-broker-parts',
  'connection/secure-login',
  'consuming/lost-channels',
  'consuming/order-across-instances',
  'consuming/stalls',
  'consuming/crash-loop.',
  'consuming/full-queues',
  'poison/poison-looking',
  'topology/expiring-queues',
  'topology/vanished-queues',
  'topology/strict-brokers',
  'consuming/option-pairs',
  'unit/sagas/turns',
  'unit/consuming/outages',
  'logging/redactor',
];

function rank({ moduleId }: TestSpecification): number {
  const index = LONGEST.findIndex((part) => moduleId.includes(part));
  return index < 0 ? LONGEST.length : index;
}

/**
 * Starts each project's longest files first, so that none runs alone at the end. Vitest knows durations only from an
 * earlier run. The projects stay apart, because a worker is replaced when its next file belongs to another.
 */
export class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const sorted = await super.sort(files);
    return sorted.sort((a, b) => a.project.name.localeCompare(b.project.name) || rank(a) - rank(b));
  }
}
