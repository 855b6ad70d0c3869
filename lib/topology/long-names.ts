import type { ChannelLender, LentChannel } from '../connection/channel-lender.js';
import type { TemporaryConnections } from '../connection/temporary-connections.js';
import { RabbitError } from '../message/errors.js';
import { isBrokerReply } from '../transport/broker-reply.js';
import type { QueueStatus } from '../transport/port.js';

type Operation<T> = (channel: LentChannel) => Promise<T>;

/** The longest names that surely leave room for the rest of each kind of refusal. */
const SAFE_CHECK_BYTES = 120;
const SAFE_DECLARE_BYTES = 24;

function isRisky(name: string, safeBytes: number): boolean {
  const bytes = Buffer.byteLength(name);
  return bytes > name.length && bytes > safeBytes;
}

export const isRiskyToCheck = (name: string): boolean => isRisky(name, SAFE_CHECK_BYTES);

/**
 * A refusal quotes the name in at most 255 bytes. RabbitMQ cuts the text by characters, and closes the whole connection
 * when the bytes still do not fit. So an operation on a long name that is not ASCII gets a connection of its own.
 */
export class LongNames {
  constructor(
    private readonly channels: ChannelLender,
    private readonly temporaryConnections: TemporaryConnections | undefined,
  ) {}

  checkQueue(name: string): Promise<QueueStatus> {
    const missing = (): RabbitError => new RabbitError('NOT_FOUND', `NOT_FOUND - no queue '${name}'`);
    return this.run(name, SAFE_CHECK_BYTES, (channel) => channel.checkQueue(name), missing);
  }

  checkExchange(name: string): Promise<void> {
    const missing = (): RabbitError => new RabbitError('NOT_FOUND', `NOT_FOUND - no exchange '${name}'`);
    return this.run(name, SAFE_CHECK_BYTES, (channel) => channel.checkExchange(name), missing);
  }

  declare<T>(name: string, operation: Operation<T>): Promise<T> {
    const why = 'the broker refused it without a reason; it probably exists with other options';
    return this.run(name, SAFE_DECLARE_BYTES, operation, () => new RabbitError('PRECONDITION_FAILED', why));
  }

  private async run<T>(
    name: string,
    safeBytes: number,
    operation: Operation<T>,
    refusal: () => RabbitError,
  ): Promise<T> {
    if (!isRisky(name, safeBytes) || !this.temporaryConnections || !this.channels.connection.raw)
      return this.channels.lend(operation);
    try {
      return await this.temporaryConnections.lend(operation);
    } catch (error) {
      // An exclusive queue admits only its own connection.
      if (isBrokerReply(error, 'locked')) return this.channels.lend(operation);
      throw isBrokerReply(error, 'internal-error') ? refusal() : error;
    }
  }
}
