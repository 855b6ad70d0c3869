import type { ConsumerOptions } from '../../../lib/consuming/handlers/handler-options.js';
import type { Instance } from '../instance.js';
import type { Unfinished } from '../workload.js';
import type { World } from '../world.js';
import type { HandlerRuns } from './handler-runs.js';

const LOOK_MS = 2000;
/** The manual's "within seconds". */
const NOTICE_MS = 12_000;

/** Once the faults have stopped, every instance must come back up. */
export function unhealthy(world: World): Unfinished | undefined {
  for (const { name, runtime } of world.running) {
    const { message } = runtime.monitor.status();
    if (message) return { what: `${name} is down: ${message}`, subjects: [name] };
  }
  return undefined;
}

/** Holds what one instance says of one consumer against what the broker sees. */
export function watchHealth(
  world: World,
  instance: Instance,
  queue: string,
  { retry, batch, rateLimit, circuitBreaker }: ConsumerOptions,
  runs: HandlerRuns,
): void {
  const { name, runtime } = instance;
  // An ordered message that has failed a probe waits out the cooldown, also if another closes the breaker meanwhile.
  const cooldownMs = (typeof circuitBreaker === 'object' && circuitBreaker.cooldownMs) || 0;
  const waitsMs =
    Math.max(cooldownMs, ...(retry?.delaysMs ?? [])) + (batch?.waitMs ?? 0) + (rateLimit?.perMs ?? 0);
  const patienceMs = {
    // An ordered consumer attaches again only when it is done with what it held of a deleted queue.
    'is not attached': NOTICE_MS + waitsMs,
    'holds messages and does nothing': NOTICE_MS + waitsMs + runtime.settings.publisher.timeoutMs,
    'has no connection': 0,
  };
  const findLie = (): keyof typeof patienceMs | undefined => {
    const { status, consumers } = runtime.monitor.status();
    const links = world.network.linksOf(instance).filter(({ isOpenAtClient }) => isOpenAtClient);
    if (status === 'down') return undefined;
    if (new Set(links.map(({ request }) => request.role)).size < 2) return 'has no connection';
    const consumer = consumers.find((each) => each.queue === queue);
    // Only missed heartbeats show a silent socket, and the network keeps to those itself.
    if (
      consumer?.state !== 'consuming' ||
      consumer.circuit === 'open' ||
      !links.every(({ isSound }) => isSound)
    )
      return undefined;
    const record = world.host.recordOf(queue);
    if (runs.running.some((run) => run.instance === instance && !run.signal.aborted)) return undefined;
    if ([...(record?.held ?? [])].some(({ holder }) => links.includes(holder!)))
      return 'holds messages and does nothing';
    return record?.consumers.some((link) => links.includes(link)) ? undefined : 'is not attached';
  };

  // Looks are counted, so that a freeze is not held against the instance.
  let last = { lie: undefined as string | undefined, activeAt: 0, forMs: 0 };
  instance.appClock.every(LOOK_MS, () => {
    const lie = instance.state === 'running' ? findLie() : undefined;
    const activeAt = runs.lastActiveAt(instance);
    last = {
      lie,
      activeAt,
      forMs: lie === last.lie && activeAt === last.activeAt ? last.forMs + LOOK_MS : 0,
    };
    if (lie && last.forMs >= patienceMs[lie])
      world.fail(
        'health tells the truth',
        `${name} is up, though for ${last.forMs} ms its consumer of ${queue} ${lie}`,
        name,
      );
  });
}
