import { appQueues } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import { QueueCounter } from '../status/queue-counter.js';
import { poisonQueueOwner } from '../status/side-queue-names.js';
import type { PoisonLocation } from '../../poison/poison-options.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { poisonQueueName } from '../../broker/topology/side-queues.js';
import { loadConnection } from './app-access.js';
import { UsageError } from './exit.js';
import { managementApi, namesManagementApi } from './management-access.js';
import type { PoisonFlags } from './poison-flags.js';
import { note } from './terminal.js';

/** A work queue that a command is about, and where its parked messages are. */
export interface PoisonTarget {
  readonly queue: string;
  readonly location: PoisonLocation;
}

export function checkTargets(names: readonly string[], flags: PoisonFlags): void {
  if (!flags.all) {
    if (names.length === 0) throw new UsageError('name a work queue, or give --all');
    return;
  }
  if (names.length > 0) throw new UsageError('--all covers every queue; leave out the names, or --all');
  if (flags.poisonQueue !== undefined)
    throw new UsageError('--all finds the poison queues itself; leave out --poison-queue');
  if (!namesManagementApi(flags) && flags.app === undefined)
    throw new UsageError('AMQP cannot list queues, so --all needs --management-url or --app');
}

/** The queues that were named, or with `--all` those that have parked messages. */
export async function findTargets(
  names: readonly string[],
  flags: PoisonFlags,
  host: ExtensionHost,
): Promise<PoisonTarget[]> {
  const plans = flags.app === undefined ? undefined : (await loadConnection(flags.app, flags)).queues;
  const ofApp = plans && appQueues(plans);
  const targetOf = (queue: string): PoisonTarget => ({
    queue,
    location: {
      poisonQueue: flags.poisonQueue ?? ofApp?.find(({ name }) => name === queue)?.poisonQueue ?? undefined,
      republishExchange:
        flags.republishExchange ?? plans?.find((plan) => plan.queue === queue)?.options.republishExchange,
    },
  });
  const counter = new QueueCounter(host);
  if (!flags.all) {
    const meant = flags.poisonQueue
      ? names
      : await Promise.all(names.map((name) => workQueueOf(name, counter)));
    return [...new Set(meant)].map(targetOf);
  }

  const known = ofApp ?? (await new ManagementStatus(managementApi(flags)).read()).queues;
  // The management API's counts are seconds old, so the broker is asked again.
  const targets = known.map(async ({ name, poisonQueue }) => {
    const count = poisonQueue === null ? 'missing' : await counter.count(poisonQueue);
    const isEmpty =
      count === 'missing' || (count !== 'forbidden' && count.messageCount + count.consumerCount === 0);
    return isEmpty ? [] : [targetOf(name)];
  });
  return (await Promise.all(targets)).flat();
}

/** People paste the poison queue's name from an alert. It is taken as written only if it has a poison queue itself. */
async function workQueueOf(name: string, counter: QueueCounter): Promise<string> {
  const queue = poisonQueueOwner(name);
  if (queue === undefined || typeof (await counter.count(poisonQueueName(name))) === 'object') return name;
  note(`"${name}" is the poison queue of "${queue}", so the command goes on with that queue.`);
  return queue;
}
