import type { OutgoingMessage } from '../../messages/message.js';
import { hasCode, isTransient, RabbitError } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import type { Connection } from '../connection/connection.js';
import { ChannelLender, type ChannelOperation, type TemporaryConnections } from '../connection/lenders.js';
import { type Channel, isBrokerReply, type RawConnection } from '../port.js';
import { LongNames, UnwordedRefusal } from './risky-operations.js';
import { PAUSE_ARGUMENT, pauseLockQueue, pauseNoteQueue, pauseSwitch } from './side-queues.js';

/** Who has paused a queue for every instance, when and why. A field is missing if the broker does not tell it. */
export interface StoredPause {
  readonly by?: string;
  /** An ISO 8601 time. */
  readonly at?: string;
  readonly reason?: string;
}

/** Longer than the time between two polls, so that polling opens no channels. */
const IDLE_CHANNEL_MS = 4000;
const LOCK = { waitMs: 10_000, pauseMs: 50 } as const;
const MAX_FLIPS = 10;
const MAX_LOOKS = 4;
/** Another reader holds the note for one round trip. */
const NOTE_READS = 5;

const isOtherType = (error: unknown): boolean =>
  error instanceof UnwordedRefusal || isBrokerReply(error, 'inequivalent');

/** Keeps only the known fields, since any client may have written the value. */
export function asStoredPause(value: unknown): StoredPause {
  const given = isObject(value) ? value : {};
  const known = ['by', 'at', 'reason'].filter((key) => typeof given[key] === 'string');
  return Object.fromEntries(known.map((key) => [key, given[key]]));
}

/**
 * Keeps a queue's pause in the broker, as the type of an exchange: the switch. Declaring the switch as the type that it
 * has is a read, and as the other type is refused. So the broker logs only a change. Unlike a message, the switch is on
 * every node, no policy expires it, and no alarm blocks it.
 *
 * AMQP cannot read an exchange's arguments, so a paused queue also has a note: one message that says who, when and why.
 */
export class PauseStore {
  private readonly broker: LongNames;
  private readonly closed = new AbortController();
  private readonly changes = new Set<Promise<unknown>>();

  /** `publish` resolves once the broker has confirmed the message. */
  constructor(
    private readonly connection: Connection,
    private readonly temporaryConnections: TemporaryConnections,
    vhost: string | undefined,
    private readonly publish: (message: OutgoingMessage) => Promise<void>,
  ) {
    this.broker = new LongNames(new ChannelLender(connection, IDLE_CHANNEL_MS), temporaryConnections, vhost);
  }

  /** Cuts short the changes that are under way, which then reject. */
  async close(): Promise<void> {
    this.closed.abort();
    await Promise.allSettled(this.changes);
  }

  /** The broker logs it when the switch is missing. */
  hasSwitch(queue: string): Promise<boolean> {
    return this.broker.checkExchange(pauseSwitch(queue, false).name).then(
      () => true,
      (error: unknown) => (isBrokerReply(error, 'missing') ? false : Promise.reject(error)),
    );
  }

  /** Creates a missing switch as `expected` says. */
  isPaused(queue: string, expected: boolean): Promise<boolean> {
    const { name } = pauseSwitch(queue, expected);
    return readSwitch(queue, expected, (declare) => this.broker.compareExchange(name, declare));
  }

  /** Gives `undefined` while the note is not written yet, or after it has expired. Rejects if its queue is missing. */
  readNote(queue: string): Promise<StoredPause | undefined> {
    const { name } = pauseNoteQueue(queue);
    return this.broker.withChannel(name, (channel) => takeNote(channel, name));
  }

  /**
   * Resolves with the pause that is in force, which is an earlier one if there was one. `noteError` is set when the pause
   * holds, but other processes cannot read who has made it.
   */
  pause(
    queue: string,
    wanted: StoredPause,
  ): Promise<{ pause: StoredPause; isNew: boolean; noteError?: unknown }> {
    return this.inTurn(queue, async (use) => {
      const isNew = !(await readSwitch(queue, false, use));
      const earlier = isNew
        ? undefined
        : await use((channel) => takeNote(channel, pauseNoteQueue(queue).name)).catch(() => undefined);
      if (earlier) return { pause: earlier, isNew };
      if (isNew) await flip(queue, wanted, use);
      const noteError = await this.writeNote(queue, wanted, use).catch((error: unknown) => error);
      return { pause: wanted, isNew, noteError };
    });
  }

  /** Resolves with whether the queue was paused. */
  resume(queue: string): Promise<boolean> {
    return this.inTurn(queue, async (use) => {
      const wasPaused = await readSwitch(queue, false, use);
      if (wasPaused) await flip(queue, undefined, use);
      // A note that stays behind means nothing, and the next pause replaces it.
      await use((channel) => channel.deleteQueue(pauseNoteQueue(queue).name, {})).catch(() => 0);
      return wasPaused;
    });
  }

  private async writeNote(queue: string, pause: StoredPause, use: Use): Promise<void> {
    const note = pauseNoteQueue(queue);
    const { name: exchange } = pauseSwitch(queue, true);
    await use(async (channel) => {
      await channel.deleteQueue(note.name, {});
      await channel.declareQueue(note);
      await channel.bind({
        source: exchange,
        destination: note.name,
        to: 'queue',
        routingKey: '',
        arguments: {},
      });
    });
    const properties = { deliveryMode: 2, contentType: 'application/json' };
    const body = Buffer.from(JSON.stringify(pause));
    await this.publish({ exchange, routingKey: '', body, properties, mandatory: true });
  }

  /** One change at a time. The lock is an exclusive queue on a connection of its own, and so cannot outlive the change. */
  private inTurn<T>(queue: string, change: (use: Use) => Promise<T>): Promise<T> {
    const { clock } = this.connection;
    const { signal } = this.closed;
    const changed = this.temporaryConnections.lendConnection(async (raw) => {
      const use = reopening(raw);
      const giveUpAt = clock.elapsed() + LOCK.waitMs;
      const lock = pauseLockQueue(queue);
      const isTaken = (error: unknown): unknown =>
        isBrokerReply(error, 'locked') ? false : Promise.reject(error);
      while (!(await use((channel) => channel.declareQueue(lock)).catch(isTaken))) {
        if (clock.elapsed() >= giveUpAt)
          throw new RabbitError(
            'TIMEOUT',
            `Another process is still pausing or resuming "${queue}"; try again`,
          );
        await clock.sleep(LOCK.pauseMs, signal);
      }
      return change(use);
    }, signal);
    this.changes.add(changed);
    return changed.finally(() => this.changes.delete(changed));
  }
}

type Use = <T>(operation: (channel: Channel) => Promise<T>) => Promise<T>;

/** Runs operations one after another on one channel, and opens another when a refusal has closed it. */
function reopening(raw: RawConnection): Use {
  let channel: Channel | undefined;
  return async (operation) => {
    if (!channel?.isOpen) channel = await raw.openChannel('plain', {});
    return operation(channel);
  };
}

async function readSwitch(
  queue: string,
  expected: boolean,
  use: (declare: ChannelOperation<void>) => Promise<void>,
): Promise<boolean> {
  for (let [isPaused, looks] = [expected, 1]; ; [isPaused, looks] = [!isPaused, looks + 1]) {
    try {
      await use((channel) => channel.declareExchange(pauseSwitch(queue, isPaused)));
      return isPaused;
    } catch (error) {
      if (!isOtherType(error) || looks === MAX_LOOKS) throw error;
    }
  }
}

/** An instance that polls between the two steps creates the switch as it was, so they may have to be repeated. */
async function flip(queue: string, pause: StoredPause | undefined, use: Use): Promise<void> {
  const table = pause ? { [PAUSE_ARGUMENT]: { ...pause } } : {};
  const spec = { ...pauseSwitch(queue, pause !== undefined), arguments: table };
  for (let flips = 1; ; flips++) {
    try {
      await use((channel) => channel.deleteExchange(spec.name, {}));
      return await use((channel) => channel.declareExchange(spec));
    } catch (error) {
      if (!isOtherType(error) || flips === MAX_FLIPS) throw error;
    }
  }
}

async function takeNote(channel: Channel, name: string): Promise<StoredPause | undefined> {
  for (let reads = 0; reads < NOTE_READS; reads++) {
    const message = await channel.get(name);
    if (!message) continue;
    channel.reject(message.deliveryTag, true);
    try {
      return asStoredPause(JSON.parse(message.body.toString()));
    } catch {
      return undefined;
    }
  }
  return undefined;
}

/** Whether asking again cannot help, as when the account lacks a permission. */
export function isLastingRefusal(error: unknown): boolean {
  return !isTransient(error) && !hasCode(error, 'CLOSED') && !isBrokerReply(error, 'channel-limit');
}
