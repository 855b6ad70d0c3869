import { poisonQueueName } from '../../broker/topology/side-queues.js';
import { fromLine } from '../../poison/export-line.js';
import { noting, onlyThese } from '../../poison/operation.js';
import { contentHashOf, fingerprintOf, type ParkedMessage, readParked } from '../../poison/parked-message.js';
import type { PoisonLocation, PoisonOptions, PoisonResult } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { errorText } from '../../primitives/errors.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { appQueues } from '../status/app-queues.js';
import { countQueue } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import { poisonQueueOwner } from '../status/queue-names.js';
import {
  loadConnection,
  managementApi,
  namesManagementApi,
  type QueueSourceFlags,
  withBroker,
} from './access.js';
import { readingFrom } from './files.js';
import { CommandError, concernsOneQueue, counted, type Invocation, UsageError } from './invocation.js';
import { causeLines } from './poison-views.js';

/** What a command has to say about one queue. */
interface QueueReport {
  /** What `--json` prints. */
  readonly result: PoisonResult & { dryRun?: boolean; messages?: object[] };
  readonly lines: readonly string[];
  /** Standard output holds messages, so the report goes to standard error, and never as JSON. */
  readonly isAside?: boolean;
}

type QueueAction = (
  poison: PoisonQueues,
  queue: string,
  options: PoisonOptions,
  redactor: Redactor,
) => Promise<QueueReport>;

export const isForSeveral = (names: readonly string[], flags: PoisonFlags): boolean =>
  flags.all === true || names.length > 1;

/** Runs an action on each queue in turn, and prints the results. One queue's failure does not stop the others. */
export async function runOnQueues(
  cli: Invocation,
  names: readonly string[],
  flags: PoisonFlags,
  effect: 'reads' | 'removes',
  action: QueueAction,
): Promise<void> {
  checkTargets(names, flags);
  const isSeveral = isForSeveral(names, flags);
  const {
    reason,
    error,
    text,
    cause,
    since,
    offset,
    limit,
    header: headers,
    fingerprint: fingerprints,
  } = flags;
  const filters = { reason, error, text, cause, since, offset, limit, headers };
  const exported = flags.from === undefined ? undefined : await hashesIn(cli, flags.from);
  const results: (PoisonResult & { queue: string })[] = [];
  const failures: { queue: string; error: string }[] = [];
  const count = (): number => results.reduce((sum, result) => sum + result.count, 0);

  await withBroker(cli, flags, async (host) => {
    const targets = await findTargets(cli, names, flags, host);
    const controls = { signal: cli.interruption(), onProgress: cli.progressReporter() };
    const changes = effect === 'removes';
    const ids = flags.id && (await expandIds(flags.id, host.poison, targets, { ...controls, changes }));
    try {
      for (const { queue, location } of targets) {
        try {
          const isExported = exported && onlyThese(exported, contentHashOf);
          const where = (message: ParkedMessage): boolean =>
            (!fingerprints || isAmong(fingerprints, message)) && (isExported?.(message) ?? true);
          const options = { ...filters, ids, where, ...location, ...controls };
          const { result, lines, isAside } = await action(host.poison, queue, options, host.log.redactor);
          results.push({ ...result, queue });
          if (isAside) cli.note(...lines);
          else if (!flags.json) await cli.print(isSeveral ? [`== ${queue}`, ...lines, ''] : lines);
          else if (!isSeveral) await cli.printJson(results[0]);
        } catch (error) {
          if (!isSeveral || !concernsOneQueue(error)) throw error;
          failures.push({ queue, error: errorText(error) });
          cli.note(`error: ${queue}: ${errorText(error)}`);
        }
      }
    } finally {
      // What was done is reported even if the command ends early.
      if (isSeveral && flags.json) await cli.printJson({ count: count(), queues: results, failures });
      else if (isSeveral)
        await cli.print([`In all: ${counted(count(), 'message')} of ${counted(results.length, 'queue')}.`]);
    }
  });

  if (failures.length > 0)
    throw new CommandError(`it failed for ${failures.map(({ queue }) => queue).join(', ')}`);
  // Whoever names a message expects it to be there.
  const named = flags.id
    ? `--id ${flags.id.join(', ')}`
    : flags.fingerprint && `--fingerprint ${flags.fingerprint.join(', ')}`;
  if (named && count() === 0)
    throw new CommandError(
      `no message in ${isSeveral ? 'these queues' : `"${results[0]?.poisonQueue}"`} matches ${named}`,
    );
}

/** Shows what the options choose, and asks. Resolves with options that choose those very messages, and no later ones. */
export async function confirmedOptions(
  cli: Invocation,
  verb: 'Replay' | 'Delete',
  poison: PoisonQueues,
  queue: string,
  options: PoisonOptions,
): Promise<PoisonOptions> {
  const { offset = 0, limit = Infinity, where: given, signal } = options;
  const matching: string[] = [];
  const noted = noting(matching);
  const where: PoisonOptions['where'] = (message) => (given?.(message) ?? true) && noted(message);
  const summary = await poison.summarize(queue, { ...options, where });
  const shown = matching.slice(offset, offset + limit);
  if (shown.length > 0) {
    cli.note(...causeLines(summary, cli.shell.clock.now()));
    const question = `${verb} ${counted(shown.length, 'message')} from "${summary.poisonQueue}"?`;
    if (!(await cli.confirm(question, signal))) throw new CommandError('not confirmed, so they stay parked');
  }
  return { ...options, offset: undefined, where: onlyThese(shown) };
}

/** An app that may not declare a poison queue's key gives a message's content hash as its fingerprint. */
function isAmong(fingerprints: readonly string[], message: ParkedMessage): boolean {
  return fingerprints.includes(fingerprintOf(message)) || fingerprints.includes(contentHashOf(message));
}

/** The content hashes of the messages in an export. */
function hashesIn(cli: Invocation, file: string): Promise<string[]> {
  return readingFrom(cli, file, async (lines) => {
    const hashes: string[] = [];
    let number = 0;
    for await (const line of lines()) {
      number++;
      try {
        if (line.trim() !== '') hashes.push(contentHashOf(readParked(fromLine(line.trim()))));
      } catch (error) {
        throw new CommandError(`line ${number} of ${file} is not an exported message: ${errorText(error)}`);
      }
    }
    return hashes;
  });
}

/** The options of all the `warren poison` commands. Each command takes some of them. */
export interface PoisonFlags
  extends
    QueueSourceFlags,
    Pick<
      PoisonOptions,
      | 'poisonQueue'
      | 'republishExchange'
      | 'reason'
      | 'error'
      | 'text'
      | 'cause'
      | 'since'
      | 'offset'
      | 'limit'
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

/** A work queue that a command is about, and where its parked messages are. */
export interface PoisonTarget {
  readonly queue: string;
  readonly location: PoisonLocation;
}

function checkTargets(names: readonly string[], flags: PoisonFlags): void {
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
  const targetOf = (queue: string, listed?: string | null): PoisonTarget => ({
    queue,
    location: {
      poisonQueue:
        flags.poisonQueue ?? ofApp?.find(({ name }) => name === queue)?.poisonQueue ?? listed ?? undefined,
      republishExchange:
        flags.republishExchange ?? plans?.find((plan) => plan.queue === queue)?.options.republishExchange,
    },
  });
  if (!flags.all) {
    const meant = flags.poisonQueue
      ? names
      : await Promise.all(names.map((name) => workQueueOf(cli, name, host)));
    return [...new Set(meant)].map((name) => targetOf(name));
  }

  const known = ofApp ?? (await new ManagementStatus(managementApi(cli, flags)).read()).queues;
  // The management API's counts are seconds old, so the broker is asked again.
  const targets = known.map(async ({ name, poisonQueue }) => {
    const count = poisonQueue === null ? 'missing' : await countQueue(host, poisonQueue);
    const isEmpty =
      count === 'missing' || (count !== 'forbidden' && count.messageCount + count.consumerCount === 0);
    return isEmpty ? [] : [targetOf(name, poisonQueue)];
  });
  return (await Promise.all(targets)).flat();
}

/** People paste the poison queue's name from an alert. It is taken as written only if it has a poison queue itself. */
async function workQueueOf(cli: Invocation, name: string, host: ExtensionHost): Promise<string> {
  const queue = poisonQueueOwner(name);
  if (queue === undefined || typeof (await countQueue(host, poisonQueueName(name))) === 'object') return name;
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
