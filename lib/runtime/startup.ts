import {
  filter,
  firstValueFrom,
  ignoreElements,
  merge,
  type Observable,
  Subject,
  takeUntil,
  tap,
} from 'rxjs';
import type { Connection, ConnectionChange } from '../broker/connection/connection.js';
import { queueKey } from '../broker/topology/declaration.js';
import type { Topology } from '../broker/topology/topology.js';
import type { Notify } from '../messages/notices.js';
import { backoffDelay } from '../primitives/backoff.js';
import type { Clock, Timer } from '../primitives/clock.js';
import { errorText, hasCode, isTransient, RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import type { PublishReadiness } from '../publishing/sending/publish-readiness.js';

const SLOW_ROUND_MS = 250;

/** Declares the topology whenever a connection opens, and only then lets publishes through. */
export class Restorer {
  private readonly rounds = new Subject<readonly unknown[]>();
  /** What failed, after each round that ran with both connections open. */
  readonly rounds$: Observable<readonly unknown[]> = this.rounds;
  private round: number = 0;
  private failedRounds: number = 0;
  private timer: Timer | undefined;
  private readonly lostAt = new Map<Connection, number>();
  /** The publishing connection was lost, and nothing has been forgotten since. */
  private mayBeStale: boolean = false;

  constructor(
    private readonly consuming: Connection,
    private readonly readiness: PublishReadiness,
    private readonly topology: Topology,
    private readonly notify: Notify,
  ) {
    const publishing = readiness.connection;
    consuming.changes$.subscribe((change) => this.onChange(consuming, publishing, change));
    publishing.changes$.subscribe((change) => this.onChange(publishing, consuming, change));
  }

  private onChange(connection: Connection, other: Connection, change: ConnectionChange): void {
    const isConsuming = connection === this.consuming;
    if (change === 'lost' || change === 'closed') {
      this.round++;
      this.timer?.cancel();
    }
    if (change === 'lost') {
      if (!this.lostAt.has(connection)) this.lostAt.set(connection, this.consuming.clock.elapsed());
      if (isConsuming) this.topology.forgetAll(true);
      else this.mayBeStale = true;
    }
    if (change !== 'opened') return;
    if (this.mayBeStale) this.topology.forgetAll(false);
    this.mayBeStale = false;
    // The broker is back, so the other need not sit out its backoff.
    other.connect();
    void this.restore();
  }

  private async restore(): Promise<void> {
    const { consuming, readiness } = this;
    const round = ++this.round;
    this.timer?.cancel();
    if (!consuming.raw) return;
    const whileSlow = consuming.clock.every(SLOW_ROUND_MS, () => round === this.round && this.openPartly());
    const failures = await this.topology.restore();
    whileSlow.cancel();
    if (round !== this.round) return;
    if (failures.length === 0) this.failedRounds = 0;
    else if (consuming.recovery) {
      const delayMs = backoffDelay(consuming.recovery, ++this.failedRounds, consuming.clock);
      this.timer = consuming.clock.after(delayMs, () => void this.restore());
    }
    if (failures.some((error) => hasCode(error, 'UNREACHABLE'))) return;
    if (readiness.connection.raw) readiness.topologyDeclared();
    for (const [connection, since] of this.lostAt) {
      if (!connection.raw) continue;
      this.lostAt.delete(connection);
      const downtimeMs = Math.round(consuming.clock.elapsed() - since);
      this.notify({ type: 'recovered', role: connection.role, downtimeMs });
    }
    if (readiness.connection.raw) this.rounds.next(failures);
  }

  /** The broker does not answer for a classic queue whose node is down. Only what may reach it has to wait. */
  private openPartly(): void {
    const { readiness, topology } = this;
    if (readiness.isOpen || !readiness.connection.raw) return;
    const isRouted = topology.isDeclared(topology.plan.filter(({ kind }) => kind !== 'queue'));
    readiness.topologyPartlyDeclared(({ exchange, routingKey, properties: { headers } }) => {
      if (exchange !== '') return isRouted;
      const queue = topology.find(queueKey(topology.aliasOf(routingKey)));
      return !headers?.CC && !headers?.BCC && (!queue || topology.isDeclared([queue]));
    });
  }
}

const NO_ANSWER = 'the broker did not answer the handshake or the declarations (timed out)';

/** Resolves when both connections are open and the topology is declared. An error that waiting cannot fix rejects at once. */
export async function awaitStartup(
  clock: Clock,
  connections: readonly Connection[],
  restorer: Restorer,
  timeoutMs: number,
): Promise<void> {
  let transientFailure: unknown;
  const isDeclared = (failures: readonly unknown[]): boolean => {
    const lasting = failures.filter((error) => !isTransient(error));
    if (lasting.length > 0) throw asOneError(lasting);
    transientFailure = failures[0];
    return failures.length === 0;
  };
  const failIfRefused = (): void => {
    for (const { lastError } of connections) if (hasCode(lastError, 'ACCESS_REFUSED')) throw lastError;
    const closed = connections.find(({ closedBecause }) => closedBecause !== undefined);
    if (closed) throw closed.unavailable();
  };
  const failAsLate = (): never => {
    const cause = connections.find(({ lastError }) => lastError)?.lastError ?? transientFailure;
    const why = cause === undefined ? NO_ANSWER : errorText(cause);
    const message = `RabbitMQ was not ready within startupTimeoutMs (${timeoutMs}): ${why}`;
    throw new RabbitError('UNREACHABLE', message, { cause });
  };
  const declared$ = restorer.rounds$.pipe(filter(isDeclared));
  const refused$ = merge(...connections.map(({ changes$ }) => changes$)).pipe(tap(failIfRefused));
  const ended$ = new Subject<void>();
  const ready$ = merge(declared$, refused$.pipe(ignoreElements())).pipe(takeUntil(ended$));
  await clock.within(firstValueFrom(ready$), timeoutMs, failAsLate).finally(() => ended$.next());
}

/** Logs each declaration that fails from now on, but not again while it keeps failing. */
export function logFailedDeclarations(restorer: Restorer, log: Log): void {
  let known = new Set<string>();
  restorer.rounds$.subscribe((failures) => {
    const lines = new Set(failures.map(errorText));
    for (const line of lines)
      if (!known.has(line)) log.error(`Not declared, and will be tried again: ${line}`);
    known = lines;
  });
}

function asOneError([first, ...others]: readonly unknown[]): unknown {
  if (others.length === 0 || !(first instanceof RabbitError)) return first;
  const list = [first, ...others].map((error) => `\n  - ${errorText(error)}`).join('');
  return new RabbitError(first.code, `The topology cannot be declared:${list}`, { cause: first });
}
