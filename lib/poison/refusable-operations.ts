import type { ChannelLender, LentChannel } from '../connection/channel-lender.js';
import type { TemporaryConnections } from '../connection/temporary-connections.js';
import { RabbitError } from '../message/errors.js';
import { isBrokerReply } from '../transport/broker-reply.js';

/** The broker refused an operation, and could not say why. */
export class UnwordedRefusal extends RabbitError {}

/**
 * Runs the operations that the broker is expected to refuse. A refusal quotes the queue and the vhost in at most
 * 255 bytes. RabbitMQ cuts it by characters, and closes the whole connection when the bytes still do not fit. So
 * an operation on a name that is not ASCII gets a connection of its own.
 */
export class RefusableOperations {
  constructor(
    private readonly channels: ChannelLender,
    private readonly temporaryConnections: TemporaryConnections,
    private readonly vhost: string,
  ) {}

  needsOwnConnection(queue: string): boolean {
    const quoted = queue + this.vhost;
    return Buffer.byteLength(quoted) > quoted.length;
  }

  async run<T>(queue: string, operation: (channel: LentChannel) => Promise<T>): Promise<T> {
    if (!this.needsOwnConnection(queue)) return this.channels.lend(operation);
    try {
      return await this.temporaryConnections.lend(operation);
    } catch (cause) {
      if (!isBrokerReply(cause, 'internal-error')) throw cause;
      throw new UnwordedRefusal('PRECONDITION_FAILED', `The broker refused an operation on "${queue}"`, {
        cause,
      });
    }
  }
}
