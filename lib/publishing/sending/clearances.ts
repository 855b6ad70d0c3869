import type { WireMessage } from '../../message/message.js';

const MAX_CLEARANCES = 10_000;

/**
 * What the broker has accepted a message for. It answers a missing or forbidden exchange, or a wrong
 * `userId`, by closing the channel, and only a real publish shows whether this account may write.
 */
export class Clearances {
  private readonly cleared = new Set<string>();
  /** Exchanges on which topic permissions refused a key. */
  private readonly guardedByKey = new Set<string>();

  has(message: WireMessage): boolean {
    return this.cleared.has(this.keyOf(message));
  }

  grant(message: WireMessage): void {
    if (this.cleared.size >= MAX_CLEARANCES) this.cleared.clear();
    this.cleared.add(this.keyOf(message));
  }

  revoke(message: WireMessage): void {
    this.cleared.delete(this.keyOf(message));
  }

  requireForEachKey(exchange: string): void {
    this.guardedByKey.add(exchange);
  }

  clear(): void {
    this.cleared.clear();
  }

  private keyOf({ exchange, routingKey, properties }: WireMessage): string {
    const route =
      this.guardedByKey.size > 0 && this.guardedByKey.has(exchange) ? `${exchange}\0${routingKey}` : exchange;
    return properties.userId === undefined ? route : `${route}\0\0${properties.userId}`;
  }
}
