import { createHash } from 'node:crypto';
import { RabbitError } from '../primitives/errors.js';

/**
 * Hashes any text to a hexadecimal id that fits AMQP's 255 bytes. The same text always gives the same id.
 * `algorithm` is any that `node:crypto` knows; another throws `CONFIG`.
 */
export function shortId(text: string, algorithm: string = 'sha256'): string {
  if (typeof text !== 'string') throw new RabbitError('CONFIG', 'shortId needs a string');
  try {
    return createHash(algorithm).update(text).digest('hex');
  } catch (cause) {
    throw new RabbitError('CONFIG', `shortId: "${algorithm}" is not a hash algorithm; try "sha256"`, {
      cause,
    });
  }
}
