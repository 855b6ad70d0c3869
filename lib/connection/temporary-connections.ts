import { hasCode, RabbitError } from '../message/errors.js';
import { errorText } from '../logging/text.js';
import { Semaphore } from '../async/semaphore.js';
import { ignore } from '../async/waiting.js';
import type { Channel } from '../transport/port.js';
import type { Dialer } from './dialer.js';

const MAX_SIDE_CONNECTIONS = 2;
const UNWATCHED = { lost: ignore, blocked: ignore, unblocked: ignore } as const;

/** The broker knows the operation, but not for this type of queue, or it has no such type of exchange. */
export function isUnsupported(error: unknown): boolean {
  return error instanceof RabbitError && /\b(NOT_IMPLEMENTED|COMMAND_INVALID) - /.test(error.message);
}

/** Lends a connection of its own to an operation that the broker may refuse by closing the whole connection. */
export class TemporaryConnections {
  private readonly semaphore = new Semaphore(MAX_SIDE_CONNECTIONS);

  constructor(private readonly dialer: Dialer) {}

  /** Such a refusal is `PRECONDITION_FAILED`. */
  lend<T>(operation: (channel: Channel) => Promise<T>): Promise<T> {
    return this.semaphore.run(async () => {
      const ended = new AbortController();
      const { raw } = await this.dialer.dial(UNWATCHED, ended.signal);
      try {
        return await operation(await raw.openChannel('plain', {}));
      } catch (cause) {
        if (!hasCode(cause, 'CONNECTION_LOST') || !isUnsupported(cause)) throw cause;
        const words = errorText(cause).replace(/^.*?: /, '');
        throw new RabbitError('PRECONDITION_FAILED', words, { cause });
      } finally {
        await raw.close();
        ended.abort();
      }
    });
  }
}
