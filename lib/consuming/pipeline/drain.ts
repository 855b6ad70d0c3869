import { RabbitError } from '../../primitives/errors.js';
import { ignore, within } from '../../primitives/waiting.js';
import type { Pipeline } from './pipeline.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import { QUICK_COPY_MS } from '../settlement/settlement.js';

/** Lets a channel's running handlers finish. After `graceMs` they are aborted and their messages go back. */
export async function drain(
  consumerChannel: ConsumerChannel,
  pipeline: Pipeline,
  graceMs: number,
): Promise<void> {
  consumerChannel.stopStarting();
  pipeline.sweep();
  await within(consumerChannel.active.whenZero(), graceMs, ignore);
  const late = consumerChannel.held();
  const reason = new RabbitError(
    'CLOSED',
    `The consumer was stopped, and the handler did not end within ${graceMs} ms`,
  );
  for (const delivery of late) {
    delivery.runner?.interrupt(reason);
    pipeline.settlement.returnToBroker(delivery);
  }
  await within(consumerChannel.active.whenZero(), QUICK_COPY_MS, ignore);
  await consumerChannel.close();
}
