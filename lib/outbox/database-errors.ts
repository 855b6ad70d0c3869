import { errorText } from '../logging/text.js';
import { RabbitError } from '../message/errors.js';

/** `what` is a clause such as "The sagas cannot be read". */
export function databaseError(what: string, cause: unknown): RabbitError {
  return new RabbitError('DATABASE', `${what}: ${errorText(cause)}`, { cause });
}
