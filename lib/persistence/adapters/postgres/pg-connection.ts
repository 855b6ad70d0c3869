import { connect } from 'node:net';
import { ignore } from '../../../primitives/errors.js';
import { type ConnectionDriver, muteErrors } from '../connection.js';
import { type Loan, transactionEnded } from '../loan.js';
import { DelayedBegin } from './delayed-begin.js';
import type { PgClient } from './pg-client.js';

export const pgConnections: ConnectionDriver<PgClient> = {
  adopt: muteErrors,
  members(client, loan, isHeld) {
    const sender = new DelayedBegin(client, loan);
    const query = queryThrough(loan, isHeld, sender);
    if (loan.needsRealClient) return { query };
    return {
      query,
      getTransactionStatus: () =>
        loan.isClosed ? 'I' : sender.isWaiting ? 'T' : (client.getTransactionStatus?.() ?? 'T'),
    };
  },
  bytesRead: (client) => client.connection?.stream.bytesRead ?? 0,
  cancel: cancelStatement,
  destroy: (client) => void client.connection?.stream.destroy(),
};

/** The code of the protocol's CancelRequest, which needs neither a login nor TLS. */
const CANCEL_REQUEST = 80_877_102;
const CANCEL_TIMEOUT_MS = 5000;

function cancelStatement({ host, port, processID, secretKey }: PgClient): void {
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return;
  const request = Buffer.alloc(16);
  [request.length, CANCEL_REQUEST, processID, secretKey].forEach((word, at) =>
    request.writeInt32BE(word, 4 * at),
  );
  const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
  // oxlint-disable-next-line no-restricted-properties -- a real socket's own idle timer
  socket.on('error', ignore).setTimeout(CANCEL_TIMEOUT_MS, () => socket.destroy());
  // The server closes the socket. PgBouncer drops a request whose sender has closed it first.
  socket.unref().resume().write(request);
}

const textOf = (statement: unknown): string =>
  typeof statement === 'string' ? statement : ((statement as { text?: string } | undefined)?.text ?? '');

/** Gives pg's `query` in all its forms, with each statement passed through the loan. */
function queryThrough(loan: Loan, isHeld: () => boolean, sender: DelayedBegin): PgClient['query'] {
  return (...args) => {
    const statement = args[0] as { submit?: unknown; callback?: unknown } | string | undefined;
    const sql = textOf(statement);
    const write = (): unknown => {
      if (isHeld()) return sender.send(sql, args);
      throw loan.loss ?? transactionEnded();
    };
    // A cursor or a stream reports its own end, so it is only checked.
    if (typeof statement === 'object' && (statement.submit || statement.callback)) {
      loan.admit(sql);
      loan.hasStreamed = true;
      return write();
    }
    const callback =
      typeof args.at(-1) === 'function' ? (args.pop() as (...result: unknown[]) => void) : undefined;
    const result = loan.send(sql, write as () => Promise<unknown>);
    if (!callback) return result;
    return void result.then(
      (answer) => process.nextTick(callback, null, answer),
      (error: unknown) => process.nextTick(callback, error),
    );
  };
}
