import type { Connection } from '../../broker/connection/connection.js';
import type { Topology } from '../../broker/topology/topology.js';
import type { Notify } from '../../messages/notices.js';
import type { Clock } from '../../primitives/clock.js';
import type { Log } from '../../primitives/logging/log.js';
import type { Sender } from '../../publishing/sending/sender.js';

/** What settling a delivery needs from its connection. */
export interface SettlementDeps {
  /** Sends copies. They are always confirmed, and do not count against the publisher's buffer limit. */
  readonly copies: Sender;
  readonly connection: Connection;
  readonly topology: Topology;
  readonly clock: Clock;
  readonly notify: Notify;
  readonly log: Log;
  readonly redactPayload: boolean;
  readonly publishTimeoutMs: number;
}
