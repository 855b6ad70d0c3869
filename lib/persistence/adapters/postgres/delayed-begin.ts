import type { Loan } from '../loan.js';
import type { PgClient } from './pg-client.js';

const PLAIN_BEGIN = /^(?:begin|start transaction);?$/i;

/**
 * Sends a lent client's statements, and saves the round trip of `BEGIN`. That statement is answered here, and then
 * travels in front of the module's first one. If it fails there, the server skips the one behind it.
 */
export class DelayedBegin {
  isWaiting: boolean = false;
  private readonly query: PgClient['query'];

  constructor(
    private readonly client: PgClient,
    private readonly loan: Loan,
  ) {
    this.query = client.query.bind(client);
  }

  /** `args` are those of pg's `query`. */
  send(sql: string, args: unknown[]): unknown {
    const { loan } = this;
    if (this.isWaiting) return this.sendAfterBegin(args);
    if (loan.phase !== 'opening' || !this.idleConnection || !PLAIN_BEGIN.test(sql))
      return this.query(...args);
    this.isWaiting = true;
    return Promise.resolve({ command: 'BEGIN', rowCount: null, rows: [], fields: [] });
  }

  /**
   * The connection, if it may be written to directly. A statement from the pool's `connect` listener may still be running,
   * and one that has a callback of its own gives no promise.
   */
  private get idleConnection(): PgClient['connection'] {
    const { client, loan } = this;
    return loan.beginsItself && !loan.hasStreamed && client.readyForQuery ? client.connection : undefined;
  }

  private sendAfterBegin(args: unknown[]): unknown {
    const { loan, idleConnection: connection } = this;
    this.isWaiting = false;
    // The library may have a statement of its own first, such as one that sets the isolation level.
    if (loan.phase !== 'lent' || !connection) {
      (this.query('BEGIN') as Promise<unknown>).catch((error: unknown) => loan.lose(error, false));
      return this.query(...args);
    }
    connection.stream.cork();
    try {
      connection.parse({ text: 'BEGIN' });
      connection.bind({});
      connection.execute({});
      // pg gives a list with a result for each of the two.
      return (this.query(...args) as Promise<unknown[]>).then((results) => results[1]);
    } finally {
      connection.stream.uncork();
    }
  }
}
