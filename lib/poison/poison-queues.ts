import { RabbitError } from '../primitives/errors.js';
import {
  callable,
  demand,
  fields,
  type Fields,
  flag,
  integer,
  listOf,
  mapOf,
  name,
  type OptionParser,
  satisfying,
  shortText,
  text,
} from '../primitives/option-parser.js';
import { importLines } from './import-lines.js';
import { exportTo, lookAt, purgeFrom, ScanSchedule, surveyOf } from './operation.js';
import type { ParkedMessage } from './parked-message.js';
import {
  type ParkedMessageView,
  type PoisonCause,
  type PoisonGroup,
  PoisonTally,
  PREVIEW_BYTES,
  viewOf,
} from './parked-views.js';
import {
  type PoisonEditOptions,
  type PoisonImportOptions,
  type PoisonLocation,
  type PoisonOptions,
  type PoisonPageOptions,
  type PoisonPurgeOptions,
  type PoisonReplayOptions,
  type PoisonResult,
} from './poison-options.js';
import { type PoisonDeps, PoisonQueueAccess } from './poison-queue-access.js';
import type { PolicySource } from './queue-limits.js';
import { editedMessage, replayFrom } from './replay.js';
import { searchText } from './search-text.js';

const DEFAULT_SHOWN = 20;

/**
 * Looks into the poison queue of a work queue, and puts its messages back. Each operation takes the work queue's name,
 * covers the messages that are parked when it starts, and keeps the order of those that stay. A failure or a crash may
 * leave duplicates. It loses no message, unless it interrupts a replay into a queue that has no consumer and a length
 * limit that only a policy sets; `maxDepth` prevents that.
 *
 * A message that is parked during an operation can land among the others. Priorities, expiry and a crash can also
 * change the order. A message that is put back as a copy, or imported, loses `expiration` and `CC`, and its `userId`
 * moves to `X-Original-User-Id`.
 *
 * To find out whether it can publish, an operation sends an empty message with the key `warren.probe.<uuid>`. When the
 * account cannot publish or the broker has an alarm, it can look only into a classic queue or one that the module
 * created, up to 65 535 messages, and each look counts against a policy's delivery limit. A poison queue's delivery
 * limit of 0 is safe only as a queue argument, with an account that may configure the queue.
 *
 * @example
 * const { groups } = await poison.list('emails');
 * await poison.replay('emails');
 */
export class PoisonQueues {
  /** @internal */
  readonly scans = new ScanSchedule();
  /** @internal */
  policies: PolicySource | undefined;

  /** @internal */
  constructor(private readonly deps: PoisonDeps) {}

  /** Counts by reason and error, with its secrets masked, the largest group first. */
  async list(queue: string, options: PoisonOptions = {}): Promise<PoisonResult & { groups: PoisonGroup[] }> {
    const tally = new PoisonTally(this.deps.redactor);
    const result = await this.look(queue, options, (message) => tally.addToGroup(message));
    return { ...result, groups: tally.largestFirst().groups };
  }

  /** As `list`, and also counts by cause: errors that differ only in ids and numbers are one cause. */
  async summarize(
    queue: string,
    options: PoisonOptions = {},
  ): Promise<PoisonResult & { groups: PoisonGroup[]; causes: PoisonCause[] }> {
    const tally = new PoisonTally(this.deps.redactor);
    const result = await this.look(queue, options, (message) => tally.add(message));
    return { ...result, ...tally.largestFirst() };
  }

  /** The messages themselves, whole and with their secrets. `limit` defaults to 20. */
  show(queue: string, options: PoisonOptions = {}): Promise<PoisonResult & { messages: ParkedMessage[] }> {
    return this.collect(queue, options, (message) => message);
  }

  /**
   * A page of messages for a person to read: plain JSON, with bodies cut and secrets masked. `limit` defaults
   * to 20. `matched` counts the messages that pass the filters, on every page.
   */
  async page(
    queue: string,
    options: PoisonPageOptions = {},
  ): Promise<PoisonResult & { matched: number; messages: ParkedMessageView[] }> {
    const checked = demand(fields(pageFields), options, 'options');
    const { maxBodyBytes = PREVIEW_BYTES, reveal = false, ...rest } = checked;
    let matched = 0;
    // `where` is the last filter, so it sees exactly the messages that passed the others.
    const where = (message: ParkedMessage): boolean => (rest.where?.(message) ?? true) && ++matched > 0;
    const redactor = reveal ? undefined : this.deps.redactor;
    const result = await this.collect(queue, { ...rest, where }, (message) =>
      viewOf(message, maxBodyBytes, redactor),
    );
    return { ...result, matched };
  }

  /** Gives `write` each message as one line of JSON, without a line break, and awaits it. The messages stay. */
  async export(
    queue: string,
    write: (line: string) => unknown,
    options: PoisonOptions = {},
  ): Promise<PoisonResult> {
    const checked = demand(fields(poisonFields), options, 'options');
    const access = this.accessTo(queue, checked);
    return this.scans.run(access, checked, exportTo(access, write));
  }

  /**
   * Parks exported lines, in order. A bad line ends it with `INVALID_MESSAGE`; `dryRun` finds that beforehand. The
   * import fails with `NOT_FOUND` at a message of another queue if `queue` does not exist, since that is a typo. It
   * stops at the poison queue's `max-length`, if an argument or the management API shows that. Importing a line twice
   * parks its message twice.
   */
  async import(
    queue: string,
    lines: Iterable<string> | AsyncIterable<string>,
    options: PoisonImportOptions = {},
  ): Promise<Pick<PoisonResult, 'poisonQueue' | 'count'>> {
    const checked = demand(fields(importFields), options, 'options');
    const access = this.accessTo(queue, checked);
    const source = typeof lines === 'string' ? lines.split('\n') : lines;
    return { poisonQueue: access.poisonQueue, count: await importLines(access, source, checked) };
  }

  /**
   * Sends messages back to the queue where they failed, with fresh attempts. Each leaves once its copy is safe.
   * The replay waits for room in that queue, and fails with `PRECONDITION_FAILED` when none comes.
   */
  async replay(queue: string, options: PoisonReplayOptions = {}): Promise<PoisonResult> {
    const checked = demand(fields(replayFields), options, 'options');
    const access = this.accessTo(queue, checked);
    return this.scans.run(access, checked, await replayFrom(access, checked));
  }

  /**
   * Replays one message with a new body or changed headers. The original leaves once its replacement is safe.
   * Fails with `NOT_FOUND` if the message has gone, and with `INVALID_MESSAGE` if a JSON body would no longer
   * be JSON, or if the body is encrypted or stored elsewhere.
   */
  async edit(queue: string, options: PoisonEditOptions): Promise<PoisonResult> {
    const checked = demand(fields(editFields, 'fingerprint'), options, 'options');
    const access = this.accessTo(queue, checked);
    const operation = await replayFrom(access, checked, (message) =>
      editedMessage(message, queue, checked, this.deps),
    );
    const { fingerprint, signal, onProgress } = checked;
    const chosen = { fingerprints: [fingerprint], limit: 1, signal, onProgress };
    const result = await this.scans.run(access, chosen, operation);
    if (result.count > 0) return result;
    const problem = `That message of "${queue}" is not in "${access.poisonQueue}"`;
    throw new RabbitError('NOT_FOUND', `${problem}; it may have been replayed or purged meanwhile`);
  }

  /** Deletes messages for good. In a poison queue with another name, only those that failed in `queue`. */
  async purge(queue: string, options: PoisonPurgeOptions = {}): Promise<PoisonResult> {
    const checked = demand(fields(purgeFields), options, 'options');
    const access = this.accessTo(queue, checked);
    return this.scans.run(access, checked, purgeFrom(access, checked));
  }

  /** Keeps only what `present` makes of each message, so that the rest of a large body can be freed. */
  private async collect<T>(
    queue: string,
    options: PoisonOptions,
    present: (message: ParkedMessage) => T,
  ): Promise<PoisonResult & { messages: T[] }> {
    const messages: T[] = [];
    const limited = { ...options, limit: options.limit ?? DEFAULT_SHOWN };
    const result = await this.look(queue, limited, (message) => messages.push(present(message)));
    return { ...result, messages };
  }

  /** @internal */
  look(queue: string, options: PoisonOptions, see: (message: ParkedMessage) => void): Promise<PoisonResult> {
    const checked = demand(fields(poisonFields), options, 'options');
    const access = this.accessTo(queue, checked);
    return this.scans.run(access, checked, lookAt(access, see));
  }

  /** @internal */
  survey(queue: string, options: PoisonOptions, see: Parameters<typeof surveyOf>[1]): Promise<PoisonResult> {
    const access = this.accessTo(queue, options);
    return this.scans.run(access, options, surveyOf(access, see));
  }

  private accessTo(queue: string, location: PoisonLocation): PoisonQueueAccess {
    return new PoisonQueueAccess(demand(name, queue, 'queue'), location, this.deps, this.policies);
  }
}

function recordOf<T>(item: OptionParser<T>): OptionParser<Record<string, T>> {
  return (value, path, problems) => Object.fromEntries(mapOf(item)(value, path, problems) ?? []);
}

const commonFields = {
  poisonQueue: name,
  republishExchange: name,
  signal: satisfying<AbortSignal>(
    'an AbortSignal',
    (value) => typeof (value as AbortSignal).aborted === 'boolean',
  ),
  onProgress: callable<never>(),
};

const poisonFields: Fields<PoisonOptions> = {
  ...commonFields,
  ids: listOf(shortText),
  reason: name,
  since: satisfying('a valid Date', (value) => value instanceof Date && !Number.isNaN(value.getTime())),
  error: satisfying('text that is not empty', (value) => typeof value === 'string' && value !== ''),
  text: searchText,
  headers: recordOf(text),
  cause: name,
  fingerprints: listOf(name),
  where: callable(),
  offset: integer(0),
  limit: integer(1),
};

const replayFields: Fields<PoisonReplayOptions> = {
  ...poisonFields,
  ratePerSecond: satisfying('a number above 0', (value) => typeof value === 'number' && value > 0),
  maxDepth: integer(1),
  dryRun: flag,
};

const purgeFields: Fields<PoisonPurgeOptions> = { ...poisonFields, save: callable() };

const pageFields: Fields<PoisonPageOptions> = {
  ...poisonFields,
  maxBodyBytes: integer(0),
  reveal: flag,
};

const editFields: Fields<PoisonEditOptions> = {
  ...commonFields,
  fingerprint: name,
  body: satisfying('a string or a Buffer', (value) => typeof value === 'string' || Buffer.isBuffer(value)),
  headers: recordOf(satisfying('a string or null', (value) => typeof value === 'string' || value === null)),
  maxDepth: integer(1),
  dryRun: flag,
};

const importFields: Fields<PoisonImportOptions> = { ...commonFields, dryRun: flag };
