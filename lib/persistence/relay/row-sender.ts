import { Semaphore } from '../../primitives/async.js';
import { type Backoff, backoffDelay } from '../../primitives/backoff.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, hasCode, type RabbitError } from '../../primitives/errors.js';
import type { StoredEnvelope } from '../../publishing/dispatcher.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { RelayRow } from '../store/outbox-store.js';
import { readEnvelope } from '../store/stored-text.js';
import type { Lease } from './lease.js';

const OUTAGE_PAUSE_MS = 100;

/** Sends one row, and tells a refusal of that message from an outage, which costs no attempt. */
export class RowSender {
  private lastOutageAt: number = -Infinity;

  constructor(
    private readonly host: Pick<ExtensionHost, 'envelopes' | 'monitor' | 'clock'>,
    private readonly lease: Pick<Lease, 'isHeld'>,
    private readonly routes: RefusingRoutes,
  ) {}

  /** Looks at the connections. Call it regularly, so that a timeout can be put down to an outage that has just ended. */
  brokerState(): 'open' | 'blocked' | 'down' {
    const { publishing, consuming } = this.host.monitor.status().connections;
    // Declarations use the consuming connection.
    const state = consuming === 'down' ? 'down' : publishing;
    if (state !== 'open') this.lastOutageAt = this.host.clock.elapsed();
    return state;
  }

  /** Resolves with `true` at the confirm, or with `false` once `signal` has aborted. Throws or rejects with a refusal. */
  send(row: RelayRow, signal: AbortSignal): Promise<boolean> {
    const envelope = readEnvelope(row.envelope, row.body);
    return this.routes.pass(row, envelope, () => this.sendThroughOutages(envelope, signal));
  }

  private async sendThroughOutages(envelope: StoredEnvelope, signal: AbortSignal): Promise<boolean> {
    while (!signal.aborted) {
      const startedAt = this.host.clock.elapsed();
      try {
        // A leader that was frozen past its lease must not send what its successor has sent.
        if (this.lease.isHeld) {
          await this.host.envelopes.send(envelope, { signal });
          return true;
        }
      } catch (error) {
        if (!this.isOutage(error, startedAt)) throw error;
      }
      await this.host.clock.sleep(OUTAGE_PAUSE_MS, signal);
    }
    return false;
  }

  private isOutage(error: unknown, startedAt: number): boolean {
    if (hasCode(error, 'CONNECTION_LOST', 'UNREACHABLE', 'BUFFER_FULL', 'CLOSED', 'ABORTED')) return true;
    // On sound connections a timeout is about the destination, such as a quorum queue without a majority.
    return hasCode(error, 'TIMEOUT') && (this.lastOutageAt >= startedAt || this.brokerState() !== 'open');
  }
}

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

  /** `clock` is that of the delays, so that the test kit skips a route's pause. */
  constructor(private readonly clock: Clock) {}

  /** Ends as `send` does, or rejects with a `Postponement`. */
  pass(row: RelayRow, envelope: StoredEnvelope, send: () => Promise<boolean>): Promise<boolean> {
    if (!hasSeveralQueues(envelope)) return send();
    const attempt = (): Promise<boolean> =>
      send().catch((error: unknown) => Promise.reject(this.refused(row, envelope, error)));
    if (row.attempts === 0) return attempt();
    const route = this.routeOf(envelope);
    return route.retries.run(async () => {
      const closedForMs = route.closedUntil - this.clock.elapsed();
      if (closedForMs > 0 && row.found !== 'requested') throw new Postponement(closedForMs);
      const isConfirmed = await attempt();
      if (isConfirmed) route.refusals = route.closedUntil = 0;
      return isConfirmed;
    });
  }

  private refused({ attempts }: RelayRow, envelope: StoredEnvelope, error: unknown): unknown {
    if (!hasCode(error, 'NACKED', 'TIMEOUT') || !(error as RabbitError).maybeDelivered) return error;
    const [route, now] = [this.routeOf(envelope), this.clock.elapsed()];
    // A first try is made whatever the route's state, so it does not put off the retries.
    if (attempts > 0 || route.refusals === 0)
      route.closedUntil = now + backoffDelay(PAUSES, ++route.refusals, this.clock);
    const pauseMs = Math.max(route.closedUntil - now, backoffDelay(PAUSES, attempts + 1, this.clock));
    return new Postponement(pauseMs + (attempts > 0 ? BACK_OF_LINE_MS : 0), `${errorText(error)}. ${COPIES}`);
  }

  private routeOf({ exchange, routingKey }: StoredEnvelope): Route {
    const [name, now] = [JSON.stringify([exchange, routingKey]), this.clock.elapsed()];
    if (now - this.prunedAt > PAUSES.maxMs) {
      this.prunedAt = now;
      for (const [old, { closedUntil }] of this.routes)
        if (now - closedUntil > PAUSES.maxMs) this.routes.delete(old);
    }
    let route = this.routes.get(name);
    if (!route) this.routes.set(name, (route = { retries: new Semaphore(1), refusals: 0, closedUntil: 0 }));
    return route;
  }
}
