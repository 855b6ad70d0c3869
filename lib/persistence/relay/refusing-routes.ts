import { performance } from 'node:perf_hooks';
import { type Backoff, backoffDelay } from '../../primitives/backoff.js';
import type { Clock } from '../../primitives/clock.js';
import { Semaphore } from '../../primitives/concurrency.js';
import { hasCode, type RabbitError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import type { StoredEnvelope } from '../../publishing/stored-envelopes.js';
import type { RelayRow } from '../postgres/relay-reads.js';

const PAUSES: Backoff = { type: 'exponential', initialMs: 2000, maxMs: 300_000, jitter: false };
/** The message that was tried is due this much after the others, so that one bad message cannot keep them waiting. */
const BACK_OF_LINE_MS = 1000;

const COPIES =
  'Its other subscribers may get a copy from each try, so its route is tried rarely, with one message at a time';

/** A refusal that says when to try again. Without `reason`, the message was not sent, and keeps its last error. */
export class Postponement extends Error {
  constructor(
    readonly retryInMs: number,
    readonly reason?: string,
  ) {
    super(reason);
  }
}

interface Route {
  readonly retries: Semaphore;
  refusals: number;
  closedUntil: number;
}

const hasSeveralQueues = ({ exchange, properties: { headers } }: StoredEnvelope): boolean =>
  exchange !== '' || Boolean(headers?.CC ?? headers?.BCC);

/**
 * When one of an event's queues is full, the broker nacks the event, although the other queues keep it. AMQP neither
 * names that queue nor lists the others, so each try gives them a copy. To keep the copies few, one stuck message tries
 * a route for all that wait for it, after a pause that grows.
 */
export class RefusingRoutes {
  private readonly routes = new Map<string, Route>();
  private prunedAt: number = 0;

  constructor(private readonly clock: Clock) {}

  /** Ends as `send` does, or rejects with a `Postponement`. */
  pass(row: RelayRow, envelope: StoredEnvelope, send: () => Promise<boolean>): Promise<boolean> {
    if (!hasSeveralQueues(envelope)) return send();
    const attempt = (): Promise<boolean> =>
      send().catch((error: unknown) => Promise.reject(this.refused(row, envelope, error)));
    if (row.attempts === 0) return attempt();
    const route = this.routeOf(envelope);
    return route.retries.run(async () => {
      const closedForMs = route.closedUntil - this.now();
      if (closedForMs > 0 && row.found !== 'requested') throw new Postponement(closedForMs);
      const isConfirmed = await attempt();
      if (isConfirmed) route.refusals = route.closedUntil = 0;
      return isConfirmed;
    });
  }

  private refused({ attempts }: RelayRow, envelope: StoredEnvelope, error: unknown): unknown {
    if (!hasCode(error, 'NACKED', 'TIMEOUT') || !(error as RabbitError).maybeDelivered) return error;
    const [route, now] = [this.routeOf(envelope), this.now()];
    // A first try is made whatever the route's state, so it does not put off the retries.
    if (attempts > 0 || route.refusals === 0)
      route.closedUntil = now + backoffDelay(PAUSES, ++route.refusals, this.clock);
    const pauseMs = Math.max(route.closedUntil - now, backoffDelay(PAUSES, attempts + 1, this.clock));
    return new Postponement(pauseMs + (attempts > 0 ? BACK_OF_LINE_MS : 0), `${errorText(error)}. ${COPIES}`);
  }

  private routeOf({ exchange, routingKey }: StoredEnvelope): Route {
    const [name, now] = [JSON.stringify([exchange, routingKey]), this.now()];
    if (now - this.prunedAt > PAUSES.maxMs) {
      this.prunedAt = now;
      for (const [old, { closedUntil }] of this.routes)
        if (now - closedUntil > PAUSES.maxMs) this.routes.delete(old);
    }
    let route = this.routes.get(name);
    if (!route) this.routes.set(name, (route = { retries: new Semaphore(1), refusals: 0, closedUntil: 0 }));
    return route;
  }

  private now(): number {
    return this.clock.delays().elapsed();
  }
}
