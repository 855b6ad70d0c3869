import { Semaphore } from '../../primitives/concurrency.js';
import { hasCode, RabbitError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { ignore } from '../../primitives/waiting.js';
import { isBrokerReply } from '../broker-reply.js';
import type { Channel } from '../port.js';
import type { Dialer } from './dialer.js';

const MAX_CONNECTIONS = 2;
const UNWATCHED = { lost: ignore, blocked: ignore, unblocked: ignore } as const;

/** Lends a connection of its own to an operation that the broker may refuse by closing the whole connection. */
export class TemporaryConnections {
  private readonly semaphore = new Semaphore(MAX_CONNECTIONS);

  constructor(private readonly dialer: Dialer) {}

  /** When the broker closes the connection over something that it does not support, this is `PRECONDITION_FAILED`. */
  lend<T>(operation: (channel: Channel) => Promise<T>): Promise<T> {
    return this.semaphore.run(async () => {
      const ended = new AbortController();
      const { raw } = await this.dialer.dial(UNWATCHED, ended.signal);
      try {
        return await operation(await raw.openChannel('plain', {}));
      } catch (cause) {
        if (!hasCode(cause, 'CONNECTION_LOST') || !isBrokerReply(cause, 'unsupported', 'transient-queue'))
          throw cause;
        const words = errorText(cause).replace(/^.*?: /, '');
        throw new RabbitError('PRECONDITION_FAILED', words, { cause });
      } finally {
        await raw.close();
        ended.abort();
      }
    });
  }
}
