import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { ignore, RabbitError } from '../../../primitives/errors.js';
import { type ConnectionDriver, muteErrors } from '../connection.js';
import { rowsOf } from './dialect.js';
import { Guard, type Send } from './guard.js';
import { kill, KILL_TIMEOUT_MS, Wire } from './wire.js';

interface Request {
  readonly sql: string;
  readonly values?: unknown;
  readonly opts?: object;
}

type Sender = (
  request: Request,
  resolve: (result: unknown) => void,
  reject: (error: unknown) => void,
) => void;

const SENDERS = ['query', 'prepareExecute', 'changeTransaction', 'batch'] as const;

type Senders = Record<(typeof SENDERS)[number], Sender>;

/** What the module uses of the mariadb driver's inner connection, which its promise and callback APIs wrap. */
export interface MariadbConnection extends EventEmitter, Senders {
  readonly threadId: number;
  readonly opts: object;
  readonly socket?: Socket;
  reset: Sender;
  connect(): Promise<unknown>;
  fatalError(error: Error, avoidsThrowing: boolean): void;
  release: (callback?: () => void) => void;
}

/** Prisma prepares every statement, which MySQL refuses for these. A handler needs them to go on after an error. */
const SAVEPOINT = /^\s*(?:savepoint|rollback\s|release)/i;

/** Whatever the app has set, a result is a list of objects. */
export const PLAIN_ROWS = {
  rowsAsArray: false,
  nestTables: false,
  metaAsArray: false,
  namedPlaceholders: false,
};

export const mariadbConnections: ConnectionDriver<MariadbConnection> = {
  adopt(connection, keepsLimits) {
    const guard = Guard.of(connection) ?? addGuard(connection);
    if (!keepsLimits) guard.undoLimits();
  },
  members: (connection, loan, isHeld) =>
    sendersOf(connection, (Guard.of(connection) as Guard).sendFor(loan, isHeld)),
  rest: (connection, clock) => Guard.of(connection)?.rest(clock),
  bytesRead: ({ socket }) => socket?.bytesRead ?? 0,
  cancel(connection, isFinal) {
    const { threadId } = connection;
    openLike(connection)
      .then((other) => {
        // oxlint-disable-next-line no-restricted-properties -- a real socket's own idle timer
        other.socket?.setTimeout(KILL_TIMEOUT_MS, () => destroy(other)).unref();
        return kill(wireOf(other), threadId, isFinal);
      })
      .catch(ignore);
  },
  destroy,
};

function addGuard(connection: MariadbConnection): Guard {
  muteErrors(connection);
  const guard = new Guard(connection, wireOf(connection));
  const reset = connection.reset.bind(connection);
  // A pool with `resetAfterUse` calls this. The server rolls back, and gives the session its first settings again.
  connection.reset = (...args) => {
    guard.limits = guard.transaction = undefined;
    reset(...args);
  };
  Object.assign(connection, sendersOf(connection, guard.send));
  return guard;
}

/** Opens a connection with the same settings, which belongs to no pool. */
export async function openLike(connection: MariadbConnection): Promise<MariadbConnection> {
  const other = new (connection.constructor as new (options: object) => MariadbConnection)(connection.opts);
  await other.on('error', ignore).connect();
  return other;
}

/** The driver's own `destroy` waits for the server. A pool drops the connection at this error. */
function destroy(connection: MariadbConnection): void {
  connection.fatalError(
    Object.assign(new RabbitError('DATABASE', 'the connection was closed'), { fatal: true }),
    true,
  );
}

function call(connection: MariadbConnection, name: keyof Senders, request: Request): Promise<unknown> {
  const driver = Object.getPrototypeOf(connection) as Senders;
  return new Promise((resolve, reject) => driver[name].call(connection, request, resolve, reject));
}

function wireOf(connection: MariadbConnection): Wire {
  return new Wire(
    (sql, values) => call(connection, 'query', { sql, values, opts: PLAIN_ROWS }).then(rowsOf),
    () => destroy(connection),
  );
}

function sendersOf(connection: MariadbConnection, send: Send): Senders {
  const sender =
    (name: keyof Senders): Sender =>
    (request, resolve, reject) =>
      void send(request.sql, () =>
        call(connection, SAVEPOINT.test(request.sql) ? 'query' : name, request),
      ).then((result) => resolve(result ?? { affectedRows: 0 }), reject);
  return Object.fromEntries(SENDERS.map((name) => [name, sender(name)])) as Senders;
}
