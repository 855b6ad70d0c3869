import { ignore } from '../../primitives/waiting.js';
import type { Channel } from '../../broker/port.js';

/** How many commands the broker lets a channel have under way to one quorum queue. */
export const UNBUFFERED_SETTLES = 32;
/** Ample time for a quorum queue to commit a command, after which the broker passes the buffered ones on. */
const COMMIT_MS = 500;
const REFILL_CHECK_MS = 10;

/**
 * Waits until the queue has a channel's acks. The broker buffers those beyond `UNBUFFERED_SETTLES`, and drops them
 * if the channel closes, so that handled messages would come again. AMQP has no answer to an ack, but starting and
 * cancelling a consumer go through the queue's log behind them. What that consumer is sent goes back on close.
 */
export async function awaitSettles(channel: Channel, queue: string): Promise<void> {
  await channel.prefetch(1);
  await channel.cancel(await channel.consume({ queue, delivered: ignore, cancelled: ignore }));
}

/** What a channel that keeps its order knows about its consumer. */
export interface Credit {
  /** Whether the broker has sent as many unsettled messages as the prefetch allows. */
  isUsedUp(): boolean;
  /** When the last ack was written, in epoch milliseconds. */
  readonly settledAt: number;
  readonly giveUpAt: number;
}

/**
 * Like `awaitSettles`, where order matters. A message that a second consumer is sent, or that is under way to a
 * cancelled one, would go back ahead of all that the channel holds. So this only watches: the queue has every ack once
 * it has filled the prefetch again. An empty queue cannot show that, and is given time instead.
 */
export async function awaitRefill(channel: Channel, queue: string, credit: Credit): Promise<void> {
  while (!credit.isUsedUp() && Date.now() < credit.giveUpAt) {
    const { messageCount } = await channel.checkQueue(queue);
    if (messageCount === 0 && Date.now() - credit.settledAt >= COMMIT_MS) return;
    if (!credit.isUsedUp()) await new Promise((resolve) => setTimeout(resolve, REFILL_CHECK_MS));
  }
}
