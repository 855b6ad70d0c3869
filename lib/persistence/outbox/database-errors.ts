import { errorText } from '../../primitives/logging/text.js';
import { RabbitError } from '../../primitives/errors.js';

/** `what` is a clause such as "The sagas cannot be read". */
export function databaseError(what: string, cause: unknown): RabbitError {
  return new RabbitError('DATABASE', `${what}: ${errorText(cause)}`, { cause });
}
