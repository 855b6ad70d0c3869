import type { Connection } from '../../broker/connection/connection.js';
import { type Channel, type ConsumeRequest, isBrokerReply } from '../../broker/port.js';
import { Header } from '../../messages/message.js';
import { headerOf } from '../../messages/received-properties.js';
import { errorText, ignore, isTransient, RabbitError } from '../../primitives/errors.js';
import type { StreamOffset } from '../handlers/handler-options.js';
import { type QueuePlan, replayRoute } from '../handlers/queue-plan.js';
import type { StageHost } from '../pipeline/stage.js';

/** How far this clock may be ahead of the broker's. */
const CLOCK_SKEW_MS = 60_000;

/** Where a consumer of a stream queue goes on after a reconnect: at the first message that it did not finish. */
export class StreamCursor {
  private readonly unfinished = new Set<number>();
  private next: StreamOffset;
  /** The highest offset that was delivered, for as long as the stream is known to be the same one. */
  private highest: number | undefined;

  constructor(start: StreamOffset) {
    this.next = start;
  }

  /** Whether its position means something else each time that it is asked for. */
  get isRelative(): boolean {
    return this.next === 'next' || this.next === 'last';
  }

  /** Gives `false` for a message that was finished before, and comes again only because an earlier one was not. */
  delivered(offset: number | undefined): boolean {
    if (offset === undefined) return true;
    const { next, unfinished } = this;
    if (typeof next === 'number' && offset !== next) {
      // Only a stream that was created anew goes back. One that jumps ahead has lost those in between to retention.
      if (offset < next) this.forgetAll();
      else for (const gone of unfinished) if (gone >= next && gone < offset) unfinished.delete(gone);
    }
    this.next = offset + 1;
    if (offset <= (this.highest ?? -1)) return unfinished.has(offset);
    this.highest = offset;
    unfinished.add(offset);
    return true;
  }

  /** The consumer ended without being asked to, so the next one may find a new stream under the same name. */
  lost(): void {
    this.highest = undefined;
  }

  finished(offset: number | undefined): void {
    if (offset !== undefined) this.unfinished.delete(offset);
  }

  /** The value of `x-stream-offset` for a new consumer. */
  position(): unknown {
    if (this.unfinished.size > 0) this.next = [...this.unfinished].reduce((a, b) => Math.min(a, b));
    if (this.highest === undefined) this.forgetAll();
    const { next } = this;
    if (next instanceof Date) return { '!': 'timestamp', value: Math.floor(next.getTime() / 1000) };
    return typeof next === 'number' ? { '!': 'long', value: next } : next;
  }

  /**
   * Asked for again after an outage, `next` and `last` would skip what came during it. `tail` is how the stream
   * ended just before attaching. Without one it looked empty, and in an empty stream any earlier time is exact.
   */
  attached(tail: StreamTail | undefined, since: number): void {
    if (!this.isRelative) return;
    if (tail) this.next = this.next === 'last' ? tail.first : tail.last + 1;
    else this.next = new Date(since - CLOCK_SKEW_MS);
  }

  private forgetAll(): void {
    this.highest = undefined;
    this.unfinished.clear();
  }
}

/** The offsets of the chunk that a stream ends with. */
interface StreamTail {
  readonly first: number;
  readonly last: number;
}

/** The broker sends nothing at all for an empty stream, so only silence shows it. */
const SILENCE_MS = 500;
const PREFETCH = 10_000;

/** AMQP cannot ask for a stream's last offset, so this reads its last chunk. `undefined`: it looks empty. */
export async function readTail({ deps, queue }: StageHost): Promise<StreamTail | undefined> {
  const channel = await deps.connection.openChannel('plain');
  try {
    let tail: StreamTail | undefined;
    let heard: () => void = ignore;
    const hearing = new Promise<void>((resolve) => (heard = resolve));
    await channel.prefetch(PREFETCH);
    const tag = await channel.consume({
      queue,
      arguments: { [Header.streamOffset]: 'last' },
      delivered: ({ properties }) => {
        const offset = headerOf(properties, Header.streamOffset);
        if (typeof offset === 'number') tail = { first: tail?.first ?? offset, last: offset };
        heard();
      },
      cancelled: heard,
    });
    await deps.clock.within(hearing, SILENCE_MS, ignore);
    // A chunk is sent in one go, so the rest of it comes before this answer.
    await channel.cancel(tag);
    return tail;
  } finally {
    void channel.close();
  }
}

/**
 * A passive declare does not show a queue's type, but only a stream accepts a consumer that states an offset.
 * Any other queue refuses it, which closes only this channel.
 */
export async function isStream(connection: Connection, queue: string): Promise<boolean> {
  const channel = await connection.openChannel('plain');
  try {
    await channel.prefetch(1);
    const table = { [Header.streamOffset]: 'next' };
    await channel.consume({ queue, arguments: table, delivered: ignore, cancelled: ignore });
    return true;
  } catch (error) {
    if (isTransient(error)) throw error;
    return false;
  } finally {
    void channel.close();
  }
}

/** Puts a stream's refusal of a work queue's consumer in the user's terms. */
export function explainUnstatedStream(cause: RabbitError): RabbitError {
  if (!isBrokerReply(cause, 'stream')) return cause;
  const text = "it is a stream; set offset, or type: 'stream' in queueOptions";
  return new RabbitError(cause.code, text, { cause });
}

/** Consumers whose replay queue the broker has refused. They read their streams without it. */
const refused = new WeakSet<QueuePlan>();

/** Has a stream's consumer take the replays of its parked messages too, on its own channel. */
export async function consumeReplays(
  channel: Channel,
  { plan, deps: { topology, log } }: StageHost,
  events: Pick<ConsumeRequest, 'delivered' | 'cancelled'>,
): Promise<void> {
  const route = replayRoute(plan);
  if (!route || refused.has(plan)) return;
  try {
    topology.forget(route.needs);
    await topology.ensure(route.needs);
    await topology.checkQueue(route.queue);
    await channel.consume({ queue: route.queue, ...events });
  } catch (error) {
    if (isTransient(error)) throw error;
    refused.add(plan);
    log.warn(
      `The parked messages of ${plan.names.join(', ')} cannot be replayed until the app restarts with a queue ` +
        `"${route.queue}" that it may read: ${errorText(error)}`,
    );
  }
}
