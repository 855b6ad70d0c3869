import { performance } from 'node:perf_hooks';
import { type Backoff, backoffDelay } from '../../primitives/backoff.js';
import { errorText } from '../../primitives/logging/text.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { RelayRow } from '../postgres/relay-reads.js';
import type { RecordedRefusal, Refusal } from '../postgres/relay-writes.js';
import { Postponement } from './refusing-routes.js';

const RETRY_BACKOFF: Backoff = { type: 'exponential', initialMs: 1000, maxMs: 60_000, jitter: true };
const MAX_ERROR_BYTES = 1024;
const WARNING_INTERVAL_MS = 60_000;

/** What the table, the monitor and the log are told about messages that the broker refused. */
export class StuckReport {
  private quietUntil: number = 0;
  /** The number of messages that have become stuck since the last warning. */
  private unreported: number = 0;

  constructor(private readonly host: Pick<ExtensionHost, 'clock' | 'log' | 'notify'>) {}

  refusalOf({ id, stamp, attempts }: RelayRow, cause: unknown): Refusal {
    const { reason, retryInMs } =
      cause instanceof Postponement
        ? cause
        : { reason: errorText(cause), retryInMs: backoffDelay(RETRY_BACKOFF, attempts + 1, this.host.clock) };
    if (reason === undefined) return { id, stamp, attempts, error: undefined, retryInMs };
    const error = this.host.log.redactor.excerpt(reason, MAX_ERROR_BYTES);
    return { id, stamp, attempts: attempts + 1, error, retryInMs };
  }

  /** One cause usually stops many messages, over many rounds, so the log gets at most one line a minute. */
  announce(refusals: readonly RecordedRefusal[]): void {
    for (const refusal of refusals) this.host.notify({ type: 'outbox-stuck', ...refusal });
    const fresh = refusals.filter(({ attempts }) => attempts === 1);
    this.unreported += fresh.length;
    const first = fresh[0] ?? refusals[0];
    if (!first || this.unreported === 0 || performance.now() < this.quietUntil) return;
    const more = this.unreported > 1 ? ` (and ${this.unreported - 1} more)` : '';
    this.unreported = 0;
    this.quietUntil = performance.now() + WARNING_INTERVAL_MS;
    this.host.log.warn(`Outbox message ${first.id}${more} is stuck, and will be tried again: ${first.error}`);
  }
}
