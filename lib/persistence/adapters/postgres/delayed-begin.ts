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
    // A statement that has a callback of its own would never be answered.
    if (loan.phase !== 'opening' || !loan.beginsItself || loan.hasStreamed || !PLAIN_BEGIN.test(sql))
      return this.query(...args);
    this.isWaiting = true;
    return Promise.resolve({ command: 'BEGIN', rowCount: null, rows: [], fields: [] });
  }

  private sendAfterBegin(args: unknown[]): unknown {
    const { client, loan } = this;
    const { connection } = client;
    this.isWaiting = false;
    // The library may have a statement of its own first, or the app one that is still running, as from a `connect` listener.
    if (loan.phase !== 'lent' || loan.hasStreamed || !connection || !client.readyForQuery) {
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
