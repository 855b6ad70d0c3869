import type { Connection } from '../../broker/connection/connection.js';
import type { Timer } from '../../primitives/clock.js';
import { ignore, isTransient } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';

const ANSWER_WITHIN_MS = 3000;
/** The connection closes when nobody has asked for this long. */
const IDLE_MS = 90_000;

/**
 * Finds a resource alarm over AMQP. The broker tells only a connection that publishes, and blocks it. So the probe has a
 * connection of its own, and publishes in a transaction that it never commits.
 */
export class AlarmProbe {
  private connection: Connection | undefined;
  private idle: Timer | undefined;
  private isRefused: boolean = false;

  constructor(private readonly host: Pick<ExtensionHost, 'clock' | 'connections' | 'spareConnection'>) {
    host.connections[0].changes$.subscribe((change) => change === 'closed' && this.close());
  }

  /** Gives `null` if the broker does not tell, as when this account may not publish to `exchange`. Never rejects. */
  async read(exchange: string): Promise<string[] | null> {
    const { host } = this;
    if (this.isRefused || !host.connections[0].raw) return null;
    const connection = (this.connection ??= host.spareConnection());
    this.idle?.cancel();
    this.idle = host.clock.after(IDLE_MS, () => this.close()).unref();
    connection.connect();
    try {
      await connection.whenOpen(ANSWER_WITHIN_MS);
      const isAnswered =
        connection.blockedBy === undefined &&
        (await host.clock.within(publishNothing(connection, exchange), ANSWER_WITHIN_MS, () => false));
      if (connection.blockedBy !== undefined) return [connection.blockedBy];
      return isAnswered ? [] : null;
    } catch (error) {
      // The broker logs each refusal, so it is not asked again.
      this.isRefused = !isTransient(error);
      if (this.isRefused) this.close();
      return null;
    }
  }

  private close(): void {
    this.idle?.cancel();
    this.connection?.close('the probe for an alarm has ended').catch(ignore);
    this.connection = undefined;
  }
}

/** Resolves with `true` once the broker has read the message, or has blocked the connection for it. */
async function publishNothing(connection: Connection, exchange: string): Promise<boolean> {
  const channel = await connection.openChannel('plain');
  await channel.beginTransaction();
  return new Promise((resolve, reject) => {
    const watch = connection.changes$.subscribe((change) => change === 'blocked' && resolve(true));
    channel.publish({
      exchange,
      routingKey: 'warren.probe',
      body: Buffer.alloc(0),
      properties: {},
      mandatory: false,
    });
    void channel
      .prefetch(1)
      .then(() => resolve(true), reject)
      .finally(() => watch.unsubscribe())
      .then(() => channel.close());
  });
}
