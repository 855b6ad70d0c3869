import type { LentChannel } from '../connection/channel-lender.js';
import { hasCode, RabbitError } from '../../primitives/errors.js';
import type { MessageHeaders } from '../../messages/message.js';
import { brokerReply, isBrokerReply } from '../broker-reply.js';

export interface DeleteConditions {
  ifUnused?: boolean;
  ifEmpty?: boolean;
}

type Lend = <T>(operation: (channel: LentChannel) => Promise<T>) => Promise<T>;

const STREAM_ARGUMENT = /^x-(max-length-bytes|max-age|stream-.+|initial-cluster-size|queue-leader-locator)$/;

/**
 * The broker applies conditions to classic queues only. For a quorum queue it closes the connection, so the
 * attempt is made `aside`, and for a stream it deletes regardless.
 */
export async function deleteIf(
  queue: string,
  conditions: DeleteConditions,
  run: Lend,
  aside: Lend,
): Promise<number> {
  const refuse = (why: string): RabbitError =>
    new RabbitError('PRECONDITION_FAILED', `Queue "${queue}" was not deleted: ${why}`);
  const check = async (channel: LentChannel): Promise<void> => {
    const { messageCount, consumerCount } = await channel.checkQueue(queue);
    if (conditions.ifEmpty && messageCount > 0) throw refuse('it is not empty');
    if (conditions.ifUnused && consumerCount > 0) throw refuse('it is in use');
  };
  try {
    await run(check);
    if (await isStream(queue, run))
      throw refuse('the broker cannot tell whether a stream is empty or unused');
    return await aside((channel) => channel.deleteQueue(queue, conditions));
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return 0;
    if (!isBrokerReply(error, 'unsupported')) throw error;
    return run((channel) => check(channel).then(() => channel.deleteQueue(queue, {})));
  }
}

/** Only declaring an existing queue shows its type, and the broker's error names one differing argument at a time. */
async function isStream(name: string, run: Lend, known: MessageHeaders = {}): Promise<boolean> {
  const table = { ...known, 'x-queue-type': 'stream' };
  const spec = { name, durable: true, exclusive: false, autoDelete: false, arguments: table };
  try {
    await run((channel) => channel.declareQueue(spec));
    return true;
  } catch (error) {
    if (!hasCode(error, 'PRECONDITION_FAILED')) throw error;
    const reply = brokerReply(error);
    if (reply?.kind !== 'inequivalent') return false;
    const { argument } = reply;
    if (!STREAM_ARGUMENT.test(argument) || argument in known) return false;
    const value = String(reply.current);
    return isStream(name, run, { ...known, [argument]: /^\d+$/.test(value) ? Number(value) : value });
  }
}
