import type { Invocation } from './invocation.js';
import { poisonQueueName } from '../../broker/topology/side-queues.js';
import type { ParkedMessage } from '../../poison/parked-message.js';
import type { PoisonLocation, PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { appQueues, QueueCounter } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import { poisonQueueOwner } from '../status/status.js';
import { loadConnection } from './app-access.js';
import { managementApi, namesManagementApi, type QueueSourceFlags } from './broker-access.js';
import { CommandError, concernsOneQueue, UsageError } from './exit.js';

/** The options of all the `warren poison` commands. Each command takes some of them. */
export interface PoisonFlags
  extends
    QueueSourceFlags,
    Pick<
      PoisonOptions,
      'poisonQueue' | 'republishExchange' | 'reason' | 'error' | 'cause' | 'since' | 'offset' | 'limit'
    > {
  all?: boolean;
  json?: boolean;
  id?: string[];
  fingerprint?: string[];
  from?: string;
  header?: Record<string, string>;
  reveal?: boolean;
  rate?: number;
  maxDepth?: number;
  dryRun?: boolean;
  output?: string;
  yes?: boolean;
  body?: string;
  setHeader?: Record<string, string>;
  removeHeader?: string[];
}

export function filtersOf(flags: PoisonFlags): PoisonOptions {
  const { reason, error, cause, since, offset, limit, header: headers, fingerprint: fingerprints } = flags;
  return { reason, error, cause, since, offset, limit, headers, fingerprints };
}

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
  cli: Invocation,
  names: readonly string[],
  flags: PoisonFlags,
  host: ExtensionHost,
): Promise<PoisonTarget[]> {
  const plans = flags.app === undefined ? undefined : (await loadConnection(cli, flags.app, flags)).queues;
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
      : await Promise.all(names.map((name) => workQueueOf(cli, name, counter)));
    return [...new Set(meant)].map(targetOf);
  }

  const known = ofApp ?? (await new ManagementStatus(managementApi(cli, flags)).read()).queues;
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
async function workQueueOf(cli: Invocation, name: string, counter: QueueCounter): Promise<string> {
  const queue = poisonQueueOwner(name);
  if (queue === undefined || typeof (await counter.count(poisonQueueName(name))) === 'object') return name;
  cli.note(`"${name}" is the poison queue of "${queue}", so the command goes on with that queue.`);
  return queue;
}

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const HASH = /^(?=.*[a-f])[\da-f]{16,}$/i;
const MIN_PREFIX = 4;
const MAX_CANDIDATES = 5;

/** People shorten only these. `order-1` is not short for `order-12`, nor is `<uuid>-1` for `<uuid>-12`. */
const isRandom = (id: string): boolean => UUID.test(id) || HASH.test(id);

/**
 * Replaces each `--id` that is the start of exactly one parked id by that id. A command that changes messages
 * accepts a prefix only for a random id: a script that repeats `purge --id order-1` must not hit `order-12`.
 */
export async function expandIds(
  given: readonly string[],
  poison: PoisonQueues,
  targets: readonly PoisonTarget[],
  options: PoisonOptions & { changes: boolean },
): Promise<string[]> {
  const { changes, signal, onProgress } = options;
  const candidates = new Map(
    given.filter((id) => !UUID.test(id) && id !== '').map((id) => [id, new Set<string>()]),
  );
  if (candidates.size === 0) return [...given];
  const where = ({ messageId = '' }: ParkedMessage): boolean => {
    for (const [prefix, found] of candidates) {
      if (messageId === prefix || (messageId.startsWith(prefix) && found.size <= MAX_CANDIDATES))
        found.add(messageId);
    }
    return false;
  };
  let hasReadAll = true;
  for (const { queue, location } of targets) {
    try {
      await poison.list(queue, { ...location, where, signal, onProgress });
    } catch (error) {
      // The command reports this queue when its turn comes, and still does the others.
      if (targets.length === 1 || !concernsOneQueue(error)) throw error;
      hasReadAll = false;
    }
  }

  return given.map((prefix) => {
    const found = [...(candidates.get(prefix) ?? [])];
    const [only = prefix] = found;
    if (found.length === 0 || found.includes(prefix)) return prefix;
    if (found.length > 1) {
      const list =
        found.slice(0, MAX_CANDIDATES).join(', ') + (found.length > MAX_CANDIDATES ? ' and more' : '');
      throw new CommandError(`--id ${prefix} is the start of several ids: ${list}; give more of it`);
    }
    // A queue that could not be read may hold another id that starts so.
    if (!changes || (hasReadAll && isRandom(only) && prefix.length >= MIN_PREFIX)) return only;
    throw new CommandError(`no message matches --id ${prefix}; if you mean ${only}, give the whole id`);
  });
}
