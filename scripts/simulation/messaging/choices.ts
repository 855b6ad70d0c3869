import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import type { QueueOptions } from '../../../lib/messages/contracts/contract.js';
import type { Random } from '../time/random.js';
import type { World } from '../world.js';

export interface Payload {
  readonly id: string;
  readonly key?: string;
}

/** The options that every kind of handler takes. */
export function chooseSharedOptions(random: Random): ConsumerOptions<Payload> {
  const concurrency = random.pick([1, 2, 4, undefined]);
  const breaker = {
    failures: random.pick([1, 3, 6]),
    cooldownMs: random.pick([300, 3000, 20_000]),
    maxProbes: random.pick([2, 100]),
  };
  return withoutUndefined({
    concurrency,
    prefetch: random.chance(0.4) ? (concurrency ?? 10) + random.pick([0, 1, 20]) : undefined,
    timeoutMs: random.pick([300, 3000, undefined]),
    circuitBreaker: random.chance(0.3) ? breaker : undefined,
    rateLimit: random.chance(0.15)
      ? { max: random.pick([1, 3, 10]), perMs: random.pick([100, 2000]) }
      : undefined,
  });
}

/** The options of a consumer or an event handler. */
export function chooseWorkOptions(random: Random): ConsumerOptions<Payload> {
  const style = random.pick(['plain', 'plain', 'ordered', 'ordered', 'batch']);
  const ordering: ConsumerOptions<Payload> = {
    orderBy: ({ key }) => key,
    orderScope: random.chance(0.1) ? 'instance' : undefined,
    abandonAfterMs: random.pick([undefined, undefined, 0, 2000]),
  };
  const retry = withoutUndefined({
    maxAttempts: random.pick([1, 2, 4, undefined]),
    forMs: random.chance(0.1) ? 5000 : undefined,
    delaysMs: random.pick([[0], [100], [200, 1000], [1000, 5000], [20_000]]),
  });
  return withoutUndefined({
    ...chooseSharedOptions(random),
    retry,
    ...(style === 'ordered' && ordering),
    ...(style !== 'ordered' && { onError: random.pick([undefined, undefined, 'retry']) }),
    ...(style === 'batch' && {
      batch: { size: random.pick([2, 5, 12]), waitMs: random.pick([0, 50, 1000]) },
    }),
    republishExchange: random.chance(0.1) ? 'copies' : undefined,
  });
}

export function chooseQueueOptions(random: Random): QueueOptions | undefined {
  return random.pick<QueueOptions | undefined>([
    undefined,
    undefined,
    undefined,
    { type: 'classic' },
    { type: 'classic' },
    { deliveryLimit: 'broker' },
    { singleActiveConsumer: true },
    { type: 'classic', singleActiveConsumer: true },
  ]);
}

/** Sets only policies under which the manual promises that nothing is lost. */
export function choosePolicies(world: World, random: Random, queue: string): void {
  const { host, trace } = world;
  if (random.chance(0.15)) {
    const maxLength = random.pick([1, 3, 8]);
    host.policies.push({ appliesTo: (name) => name === queue, rules: { maxLength, rejectsWhenFull: true } });
    trace.note('setup', `a policy gives ${queue} max-length ${maxLength} with reject-publish`);
  }
  if (random.chance(0.12)) {
    const appliesTo = (name: string): boolean => name.startsWith(queue) && !name.endsWith('-lock');
    host.policies.push({ appliesTo, expiresMs: 30_000 });
    trace.note('setup', `a policy lets ${queue} and its side queues expire after 30 s`);
  }
}

export function describe(options: object): string {
  return JSON.stringify(options, (_, value: unknown) => (typeof value === 'function' ? 'a function' : value));
}

function withoutUndefined<T extends object>(options: T): T {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as T;
}
