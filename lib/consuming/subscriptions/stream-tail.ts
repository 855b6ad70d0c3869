import { isTransient, RabbitError } from '../../primitives/errors.js';
import { Header } from '../../messages/header-names.js';
import { headerOf } from '../../messages/received-properties.js';
import { ignore, within } from '../../primitives/waiting.js';
import type { Connection } from '../../broker/connection/connection.js';
import { isBrokerReply } from '../../broker/broker-reply.js';

/** The offsets of the chunk that a stream ends with. */
export interface StreamTail {
  readonly first: number;
  readonly last: number;
}

/** The broker sends nothing at all for an empty stream, so only silence shows it. */
const SILENCE_MS = 500;
const PREFETCH = 10_000;

/** AMQP cannot ask for a stream's last offset, so this reads its last chunk. `undefined`: it looks empty. */
export async function readTail(connection: Connection, queue: string): Promise<StreamTail | undefined> {
  const channel = await connection.openChannel('plain');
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
    await within(hearing, SILENCE_MS, ignore);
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
  return new RabbitError(cause.code, "it is a stream; set offset, or type: 'stream' in queueOptions", {
    cause,
  });
}
