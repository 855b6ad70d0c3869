import { RabbitError } from '../../primitives/errors.js';
import { demand, type OptionParser } from '../../primitives/option-parser.js';

/** Checks a middleware's options, and throws `CONFIG` with all their problems. */
export function checkOptions<T>(maker: string, parser: OptionParser<T>, options: unknown): T {
  if (typeof options !== 'object' || options === null)
    throw new RabbitError('CONFIG', `${maker}() needs an object of options`);
  return demand(parser, options, `${maker}: `);
}
