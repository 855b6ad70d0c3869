import { isDeepStrictEqual } from 'node:util';
import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import type { QueueLevelOptions } from './handler-options.js';
import type { Handler } from './handler.js';
import { MAX_PREFETCH } from './option-parsers.js';
import { breakerSettings, type CircuitBreakerSettings, LONG_WAIT_MS } from './outage-options.js';

export type QueueSettings = Omit<QueueLevelOptions, 'circuitBreaker'> & {
  concurrency: number;
  prefetch: number;
  circuitBreaker: CircuitBreakerSettings | undefined;
};

const DEFAULT_CONCURRENCY = 10;

/** The options that belong to a queue's one consumer. Its handlers must agree on them. */
export function agreedOptions(
  handlers: readonly [Handler, ...Handler[]],
  { spec }: QueueDeclaration,
  problems: string[],
): QueueSettings {
  const [first, ...others] = handlers;
  const options = queueLevel(first);
  for (const other of others) {
    const differing = Object.entries(queueLevel(other))
      .filter(([key, value]) => !isDeepStrictEqual(value, options[key as keyof QueueSettings]))
      .map(([key]) => key);
    if (differing.length === 0) continue;
    const clash = `${first.label} and ${other.label} share queue "${spec.name}", but differ in ${differing.join(', ')}`;
    problems.push(`${clash}; give both the same, or give each its own queue`);
  }

  const { circuitBreaker, rateLimit } = options;
  const rpcHandlers = handlers.filter(({ kind }) => kind === 'rpc').length;
  if (circuitBreaker && rpcHandlers > 0 && rpcHandlers < handlers.length) {
    problems.push(
      `${first.label}: an open circuitBreaker leaves messages in the queue but answers calls, so queue ` +
        `"${spec.name}" cannot have both kinds of handler; give the RPC handlers their own queue`,
    );
  }
  const isSlow = rateLimit !== undefined && rateLimit.perMs > LONG_WAIT_MS;
  const cancelling =
    circuitBreaker && rpcHandlers === 0 ? 'circuitBreaker' : isSlow && 'a rateLimit of over a minute';
  if (cancelling && (spec.autoDelete || spec.arguments['x-expires'] !== undefined)) {
    problems.push(
      `${first.label}: ${cancelling} cancels the consumer while it waits, and the broker would then delete queue ` +
        `"${spec.name}"; remove autoDelete and x-expires`,
    );
  }
  return options;
}

function queueLevel({ settings, queue }: Handler): QueueSettings {
  const { concurrency = DEFAULT_CONCURRENCY, prefetch = Math.min(2 * concurrency, MAX_PREFETCH) } = settings;
  return {
    concurrency: Math.min(concurrency, prefetch),
    prefetch,
    poison: settings.poison,
    republishExchange: settings.republishExchange,
    declare: queue.mode,
    autoStart: settings.autoStart ?? true,
    consumerTag: settings.consumerTag,
    priority: settings.priority,
    exclusive: settings.exclusive ?? false,
    offset: settings.offset,
    rateLimit: settings.rateLimit,
    circuitBreaker: breakerSettings(settings.circuitBreaker),
  };
}
