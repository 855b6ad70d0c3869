import { ignore } from '../../async/waiting.js';
import type { Channel } from '../../transport/port.js';

/** How many commands the broker lets a channel have under way to one quorum queue. */
export const UNBUFFERED_SETTLES = 32;

/**
 * Waits until the queue has a channel's acks. The broker buffers those beyond `UNBUFFERED_SETTLES`, and drops them
 * if the channel closes, so that handled messages would come again. AMQP has no answer to an ack, but starting and
 * cancelling a consumer go through the queue's log behind them. What that consumer is sent goes back on close.
 */
export async function awaitSettles(channel: Channel, queue: string): Promise<void> {
  await channel.prefetch(1);
  await channel.cancel(await channel.consume({ queue, delivered: ignore, cancelled: ignore }));
}
