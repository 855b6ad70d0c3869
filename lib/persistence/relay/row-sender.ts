import { performance } from 'node:perf_hooks';
import { sleep } from '../../primitives/waiting.js';
import { hasCode } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { StoredEnvelope } from '../../publishing/stored-envelopes.js';
import { readEnvelope } from '../postgres/envelope-text.js';
import type { RelayRow } from '../postgres/relay-reads.js';
import type { Lease } from './lease.js';
import type { RefusingRoutes } from './refusing-routes.js';

const OUTAGE_PAUSE_MS = 100;

/** Sends one row, and tells a refusal of that message from an outage, which costs no attempt. */
export class RowSender {
  private lastOutageAt: number = -Infinity;

  constructor(
    private readonly host: Pick<ExtensionHost, 'envelopes' | 'monitor'>,
    private readonly lease: Pick<Lease, 'isHeld'>,
    private readonly routes: RefusingRoutes,
  ) {}

  /** Looks at the connections. Call it regularly, so that a timeout can be put down to an outage that has just ended. */
  brokerState(): 'open' | 'blocked' | 'down' {
    const { publishing, consuming } = this.host.monitor.status().connections;
    // Declarations use the consuming connection.
    const state = consuming === 'down' ? 'down' : publishing;
    if (state !== 'open') this.lastOutageAt = performance.now();
    return state;
  }

  /** Resolves with `true` at the confirm, or with `false` once `signal` has aborted. Throws or rejects with a refusal. */
  send(row: RelayRow, signal: AbortSignal): Promise<boolean> {
    const envelope = readEnvelope(row.envelope, row.body);
    return this.routes.pass(row, envelope, () => this.sendThroughOutages(envelope, signal));
  }

  private async sendThroughOutages(envelope: StoredEnvelope, signal: AbortSignal): Promise<boolean> {
    while (!signal.aborted) {
      const startedAt = performance.now();
      try {
        // A leader that was frozen past its lease must not send what its successor has sent.
        if (this.lease.isHeld) {
          await this.host.envelopes.send(envelope, { signal });
          return true;
        }
      } catch (error) {
        if (!this.isOutage(error, startedAt)) throw error;
      }
      await sleep(OUTAGE_PAUSE_MS, signal);
    }
    return false;
  }

  private isOutage(error: unknown, startedAt: number): boolean {
    if (hasCode(error, 'CONNECTION_LOST', 'UNREACHABLE', 'BUFFER_FULL', 'CLOSED', 'ABORTED')) return true;
    // On sound connections a timeout is about the destination, such as a quorum queue without a majority.
    return hasCode(error, 'TIMEOUT') && (this.lastOutageAt >= startedAt || this.brokerState() !== 'open');
  }
}
