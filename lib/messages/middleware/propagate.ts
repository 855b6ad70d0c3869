import { callable, demand, fields, name } from '../../primitives/option-parser.js';
import type { MessageContext } from '../message.js';
import { atStep, carry, type RabbitMiddleware } from '../middleware-chain.js';
import { isBound } from './marks.js';

export interface PropagateOptions {
  /** The header in which the value travels. */
  header: string;
  /** Reads the value from the sender's context. With `undefined`, no header is added. */
  get: () => string | undefined;
  /** Calls `next` inside a context that holds `value`, and returns what `next` returns. */
  run: (value: string, next: () => Promise<unknown>) => unknown;
}

const optionsParser = fields<PropagateOptions>(
  { header: name, get: callable(), run: callable() },
  'header',
  'get',
  'run',
);

/**
 * Copies a value, such as a tenant or a user, from the sender's context into a header, and runs the handler inside a
 * context with that value. A header that the sender sets itself is kept. A batch gets the value only if all its
 * messages have the same one. The value reaches no reply, and no code that reads from `consumers.stream` or `pull`.
 *
 * @example
 * const tenant = new AsyncLocalStorage<string>();
 * propagate({ header: 'tenant', get: () => tenant.getStore(), run: (id, next) => tenant.run(id, next) });
 */
export function propagate(options: PropagateOptions): RabbitMiddleware {
  const { header, get, run } = demand(optionsParser, options, 'propagate: ');
  const valueIn = ({ headers }: MessageContext): string | undefined => {
    const value = headers[header];
    if (typeof value === 'string') return value;
    return typeof value === 'number' || Buffer.isBuffer(value) ? value.toString() : undefined;
  };
  return atStep('label', {
    outgoing({ properties }, { kind }) {
      if (kind === 'reply' || properties.headers?.[header] !== undefined) return;
      const value = get();
      if (value === undefined || value === null) return;
      if (isBound(properties, header))
        throw new Error(`encrypt has already bound the header "${header}"; list propagate before encrypt`);
      properties.headers = { ...properties.headers, [header]: value };
    },
    around({ contexts }, next) {
      const [value, ...others] = contexts.map(valueIn);
      if (value === undefined || others.some((other) => other !== value)) return next();
      return run(value, () => {
        // A `get` that does not read what `run` has set cannot tell whether the value is still there.
        if (get() === value) {
          const carried = {
            isLost: () => get() === undefined,
            restore: (then: typeof next) => run(value, then),
          };
          for (const ctx of contexts) carry(ctx, options, carried);
        }
        return next();
      });
    },
  });
}
