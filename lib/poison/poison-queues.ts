import { demand, fields, name } from '../options/option-parser.js';
import { ignore, sleep } from '../async/waiting.js';
import { toLine } from './export-line.js';
import { importLines } from './import-lines.js';
import { type ParkedMessage, replayedProperties } from './parked-message.js';
import { type PoisonGroup, PoisonGroups } from './poison-groups.js';
import {
  importFields,
  poisonFields,
  type PoisonImportOptions,
  type PoisonLocation,
  type PoisonOptions,
  type PoisonReplayOptions,
  type PoisonResult,
  replayFields,
} from './poison-options.js';
import { applyToChosen, type Operation } from './selection.js';
import { type PoisonDeps, PoisonQueueAccess } from './poison-queue-access.js';
import { COPY_WINDOW } from './scan-queue.js';

const LOOK_WINDOW = 10_000;
const DEFAULT_SHOWN = 20;
/** The broker closes a channel that holds a message for 30 minutes. */
const MAX_HOLD_SECONDS = 600;

/**
 * Looks into the poison queue of a work queue, and puts its messages back. Each operation takes the work
 * queue's name, covers the messages that are parked when it starts, and keeps the order of those that stay.
 * A failure or a crash may leave duplicates, and never loses a message.
 */
export class PoisonQueues {
  private readonly turns = new Map<string, Promise<unknown>>();

  /** @internal */
  constructor(private readonly deps: PoisonDeps) {}

  /** Counts by reason and error, the largest group first. */
  async list(queue: string, options: PoisonOptions = {}): Promise<PoisonResult & { groups: PoisonGroup[] }> {
    const groups = new PoisonGroups();
    const result = await this.look(queue, options, 'read', (message) => groups.add(message));
    return { ...result, groups: groups.largestFirst() };
  }

  /** The messages themselves. `limit` defaults to 20. */
  async show(
    queue: string,
    options: PoisonOptions = {},
  ): Promise<PoisonResult & { messages: ParkedMessage[] }> {
    const messages: ParkedMessage[] = [];
    const limited = { ...options, limit: options.limit ?? DEFAULT_SHOWN };
    const result = await this.look(queue, limited, 'read', (message) => void messages.push(message));
    return { ...result, messages };
  }

  /** Gives `write` each message as one line of JSON, without a line break, and awaits it. The messages stay. */
  export(
    queue: string,
    write: (line: string) => unknown,
    options: PoisonOptions = {},
  ): Promise<PoisonResult> {
    return this.look(queue, options, 'exported', async (message) => {
      await write(toLine(message));
    });
  }

  /** Parks exported lines, in order. A bad line ends it with `INVALID_MESSAGE`; `dryRun` finds that beforehand. */
  async import(
    queue: string,
    lines: Iterable<string> | AsyncIterable<string>,
    options: PoisonImportOptions = {},
  ): Promise<Pick<PoisonResult, 'poisonQueue' | 'count'>> {
    const checked = demand(fields(importFields), options, 'options');
    const access = this.siteOf(queue, checked);
    const source = typeof lines === 'string' ? lines.split('\n') : lines;
    return { poisonQueue: access.poisonQueue, count: await importLines(access, source, checked) };
  }

  /** Sends messages back to the queue where they failed, with fresh attempts. Each leaves once its copy is safe. */
  async replay(queue: string, options: PoisonReplayOptions = {}): Promise<PoisonResult> {
    const checked = demand(fields(replayFields), options, 'options');
    const { dryRun, ratePerSecond = Infinity, signal = new AbortController().signal } = checked;
    const access = this.siteOf(queue, checked);
    await access.status();
    await access.requireWorkQueue();
    const concerns = (message: ParkedMessage): boolean =>
      message.queue === undefined ? !access.mayBeShared : message.queue === queue;
    if (dryRun) return this.inTurn(access, checked, { ...looking('read'), concerns, apply: ignore });
    await access.openWayInto(queue);
    return this.inTurn(access, checked, {
      participle: 'replayed',
      window: Math.min(COPY_WINDOW, Math.ceil(ratePerSecond * MAX_HOLD_SECONDS)),
      writes: true,
      concerns,
      pace: pacer(1000 / ratePerSecond, signal),
      apply: (message) => ({
        removeAfter: access.send(queue, message.body, replayedProperties(message, queue)),
      }),
    });
  }

  /** Deletes messages for good. In a poison queue with another name, only those that failed in `queue`. */
  async purge(queue: string, options: PoisonOptions = {}): Promise<PoisonResult> {
    const checked = demand(fields(poisonFields), options, 'options');
    const access = this.siteOf(queue, checked);
    return this.inTurn(access, checked, {
      ...looking('purged'),
      concerns: (message) => !access.mayBeShared || message.queue === queue,
      apply: () => ({ removeAfter: Promise.resolve() }),
    });
  }

  private async look(
    queue: string,
    options: PoisonOptions,
    participle: string,
    apply: (message: ParkedMessage) => void | Promise<void>,
  ): Promise<PoisonResult> {
    const checked = demand(fields(poisonFields), options, 'options');
    const access = this.siteOf(queue, checked);
    const concerns = (message: ParkedMessage): boolean =>
      !access.mayBeShared || (message.queue ?? queue) === queue;
    return this.inTurn(access, checked, { ...looking(participle), concerns, apply });
  }

  private siteOf(queue: string, location: PoisonLocation): PoisonQueueAccess {
    return new PoisonQueueAccess(demand(name, queue, 'queue'), location, this.deps);
  }

  /** Two readers of one queue would each see a part of it. */
  private async inTurn(
    access: PoisonQueueAccess,
    options: PoisonOptions,
    operation: Operation,
  ): Promise<PoisonResult> {
    const start = (): Promise<PoisonResult> => applyToChosen(access, options, operation);
    const turn = this.turns.get(access.poisonQueue)?.then(start, start) ?? start();
    this.turns.set(access.poisonQueue, turn);
    try {
      return await turn;
    } finally {
      if (this.turns.get(access.poisonQueue) === turn) this.turns.delete(access.poisonQueue);
    }
  }
}

function looking(participle: string): Pick<Operation, 'participle' | 'window' | 'writes'> {
  return { participle, window: LOOK_WINDOW, writes: false };
}

/** Timers are coarse, so it catches up on a short delay. A long one earns no burst. */
function pacer(intervalMs: number, signal: AbortSignal): () => Promise<void> {
  let dueAt: number | undefined;
  return async () => {
    const now = performance.now();
    dueAt = dueAt === undefined ? now : Math.max(dueAt + intervalMs, now - 20);
    if (dueAt > now) await sleep(dueAt - now, signal);
  };
}
