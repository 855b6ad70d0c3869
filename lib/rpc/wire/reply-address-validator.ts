import type { Connection } from '../../broker/connection/connection.js';
import type { TemporaryConnections } from '../../broker/connection/temporary-connections.js';
import { refusal } from '../../primitives/errors.js';
import { isBrokerReply } from '../../broker/broker-reply.js';
import type { RawConnection } from '../../broker/port.js';
import { addressFamily } from './reply-address.js';

const MAX_FAMILIES = 1000;

/**
 * RabbitMQ 3 closes the replier's connection over a direct reply address that does not decode, or that names
 * no running node. Only the broker knows its nodes, so the first address of each is tried on a temporary connection.
 */
export class ReplyAddressValidator {
  /** The checks under way, and `undefined` for a family of addresses that has passed its check. */
  private readonly families = new Map<string, Promise<void> | undefined>();
  private knownFor: RawConnection | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly temporaryConnections: TemporaryConnections,
    private readonly timeoutMs: number,
  ) {}

  /** `undefined` when a reply may be written at once. The promise rejects when it must not be written. */
  check(replyTo: string): Promise<void> | undefined {
    const { raw } = this.connection;
    if (!raw) return this.connection.whenOpen(this.timeoutMs).then(() => this.check(replyTo));
    if (!raw.serverVersion.startsWith('3.')) return undefined;
    const family = addressFamily(replyTo);
    if (family === undefined)
      return Promise.reject(refusal('INVALID_MESSAGE', 'its reply address is malformed'));
    if (raw !== this.knownFor || this.families.size >= MAX_FAMILIES) this.families.clear();
    this.knownFor = raw;
    if (!this.families.has(family)) this.families.set(family, this.tryAddress(family, replyTo));
    return this.families.get(family);
  }

  private async tryAddress(family: string, replyTo: string): Promise<void> {
    try {
      await this.temporaryConnections.lend((channel) => channel.checkQueue(replyTo));
    } catch (error) {
      // Any other failure, such as a limit on connections, says nothing against the address.
      if (isBrokerReply(error, 'internal-error')) {
        // Not remembered, since the node may come back.
        this.families.delete(family);
        throw refusal('INVALID_MESSAGE', 'its reply address names no running node of the broker');
      }
    }
    this.families.set(family, undefined);
  }
}
