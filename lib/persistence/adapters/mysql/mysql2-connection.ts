import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { ignore, RabbitError } from '../../../primitives/errors.js';
import type { SqlValue } from '../adapter.js';
import { type ConnectionDriver, muteErrors } from '../connection.js';
import { givesRows, rowsOf } from './dialect.js';
import { Guard, type Send } from './guard.js';
import { kill, KILL_TIMEOUT_MS, Wire } from './wire.js';

type Callback = (error: unknown, ...results: any[]) => void;

/** mysql2 makes one of these for each call, whatever its form. Without `onResult`, it reports through events. */
interface Command extends EventEmitter {
  readonly sql?: string;
  readonly statement?: { readonly query: string };
  onResult?: Callback;
}

/** What the module uses of a connection of mysql2's callback API, which its promise API wraps. */
export interface Mysql2Connection extends EventEmitter {
  readonly threadId: number;
  readonly stream: Socket;
  readonly config: { readonly stream?: unknown };
  readonly _closing?: boolean;
  readonly _fatalError?: unknown;
  addCommand: (command: Command) => Command;
  query(request: string | object, values: [], callback: Callback): unknown;
  escape(value: SqlValue): string;
  prepare: (options: unknown, callback?: Callback) => unknown;
  destroy: () => void;
  release?: () => void;
}

/** The driver's own way to send a command. A connection may come behind a proxy, so its guard stands for it. */
const senders = new WeakMap<Guard, Mysql2Connection['addCommand']>();

/** Tells a connection's latest loan that the socket has closed, for which the driver does not always emit an error. */
const closeListeners = new WeakMap<Guard, () => void>();

const closed = (): RabbitError => new RabbitError('DATABASE', 'the connection was closed');

const NO_ROWS = [{ affectedRows: 0, insertId: 0 }];

/** The driver has already told the caller why. */
const UNPREPARED = new RabbitError('DATABASE', 'the server could not prepare a statement');

const asDriverCasts = (_: unknown, next: () => unknown): unknown => next();

export const mysql2Connections: ConnectionDriver<Mysql2Connection> = {
  adopt(connection, keepsLimits) {
    const guard = Guard.of(connection) ?? addGuard(connection);
    if (!keepsLimits) guard.undoLimits();
  },
  members(connection, loan, isHeld) {
    const guard = Guard.of(connection) as Guard;
    const send = guard.sendFor(loan, isHeld);
    closeListeners.set(guard, () => isHeld() && loan.lose(closed(), false));
    const addCommand = (command: Command): Command => {
      loan.hasStreamed ||= command.sql !== undefined && !command.onResult;
      return route(connection, command, send);
    };
    if (loan.needsRealClient) return { addCommand };
    // A prepared statement keeps the connection that it is run on.
    const _connection = { value: Object.create(connection, { addCommand: { value: addCommand } }) };
    const prepare: Mysql2Connection['prepare'] = (options, callback) =>
      connection.prepare(options, (error, statement) =>
        callback?.(error, statement && Object.create(statement, { _connection })),
      );
    return { addCommand, prepare };
  },
  rest: (connection, clock) => Guard.of(connection)?.rest(clock),
  bytesRead: ({ stream }) => stream.bytesRead,
  cancel(connection, isFinal) {
    // A socket that the app has made cannot be had twice.
    if (typeof connection.config.stream === 'object' && connection.config.stream) return;
    const other = openLike(connection);
    // oxlint-disable-next-line no-restricted-properties -- a real socket's own idle timer
    other.stream.setTimeout?.(KILL_TIMEOUT_MS, () => destroy(other)).unref();
    kill(wireOf(other, other.query.bind(other)), connection.threadId, isFinal).catch(ignore);
  },
  destroy,
};

/** Takes a handle of either API. */
const mysql2ConnectionOf = (handle: unknown): Mysql2Connection =>
  ((handle as { connection?: unknown } | undefined)?.connection ?? handle) as Mysql2Connection;

/** Gives the connection of a transaction's handle. One that stands alone, or is from another pool, gets its guard now. */
export function guardedMysql2Connection(handle: unknown): Mysql2Connection {
  const connection = mysql2ConnectionOf(handle);
  const guard = Guard.of(connection);
  if (!guard || (guard.mayMissBegin && !guard.transaction)) (guard ?? addGuard(connection)).joinLate();
  return connection;
}

/** Whether a handle of either API is a connection on which a sound transaction may be open. */
export function isInMysql2Transaction(handle: unknown): boolean {
  const connection = mysql2ConnectionOf(handle) as Partial<Mysql2Connection> | undefined;
  const guard = Guard.of(connection);
  if (!guard) return typeof connection?.addCommand === 'function';
  return guard.transaction ? !guard.transaction.hasFailed : guard.mayMissBegin;
}

function destroy(connection: Mysql2Connection): void {
  // The driver's own `destroy` leaves the callers of unanswered statements waiting.
  connection.stream.destroy(closed());
}

function openLike(connection: Mysql2Connection): Mysql2Connection {
  const Connection = connection.constructor as new (...args: unknown[]) => Mysql2Connection;
  const options = {
    config: Object.create(
      Object.getPrototypeOf(connection.config),
      Object.getOwnPropertyDescriptors(connection.config),
    ),
  };
  return ('_pool' in connection ? new Connection(undefined, options) : new Connection(options)).on(
    'error',
    ignore,
  );
}

/** As `Database.query`. It puts the values into the text, since the app's `queryFormat` may know no `?`. */
export function queryMysql2(
  connection: Pick<Mysql2Connection, 'query' | 'escape'>,
  sql: string,
  values: readonly SqlValue[] = [],
): Promise<readonly unknown[]> {
  let next = 0;
  const text =
    values.length > 0 ? sql.replaceAll('?', () => connection.escape(values[next++] as SqlValue)) : sql;
  // Whatever the app has set, a row is an object with the driver's own types. The driver is much quicker with a bare text.
  const request = givesRows(sql)
    ? { sql: text, rowsAsArray: false, nestTables: false, typeCast: asDriverCasts }
    : text;
  return new Promise((resolve, reject) => {
    connection.query(request, [], (error, result) => (error ? reject(error) : resolve(rowsOf(result))));
  });
}

function wireOf(connection: Mysql2Connection, query: Mysql2Connection['query']): Wire {
  const direct = { query, escape: connection.escape.bind(connection) };
  return new Wire(
    (sql, values) => queryMysql2(direct, sql, values),
    () => destroy(connection),
  );
}

function addGuard(connection: Mysql2Connection): Guard {
  muteErrors(connection);
  const driver = Object.getPrototypeOf(connection) as Mysql2Connection & {
    _addCommandClosedState: Mysql2Connection['addCommand'];
  };
  const add = (command: Command): Command => {
    // `end` refuses new commands at once, but those that the guard is holding back came before it.
    const isClosed = connection._closing || connection._fatalError || connection.stream.destroyed;
    return (isClosed ? driver._addCommandClosedState : driver.addCommand).call(connection, command);
  };
  const direct = Object.create(connection, { addCommand: { value: add } }) as Mysql2Connection;
  const guard = new Guard(connection, wireOf(connection, driver.query.bind(direct)));
  senders.set(guard, add);
  connection.stream.once('close', () => closeListeners.get(guard)?.());
  // A connection that is closing has the driver's refusal in this place.
  if (Object.hasOwn(connection, 'addCommand')) return guard;
  connection.addCommand = (command) => {
    if (isReset(command)) guard.limits = undefined;
    return guard.ignores(textOf(command) ?? 'DO 0') ? add(command) : route(connection, command, guard.send);
  };
  return guard;
}

/** The server rolls back, and gives the session its first settings again. */
const isReset = ({ constructor: { name } }: Command): boolean =>
  name === 'ChangeUser' || name === 'ResetConnection';

/** Gives `undefined` for a command that runs no statement, such as a ping. */
function textOf(command: Command): string | undefined {
  return isReset(command) ? 'ROLLBACK' : (command.sql ?? command.statement?.query);
}

/** Holds the command's end back until `send` has seen it, since a pool's own `query` gives the connection back at that end. */
function route(connection: Mysql2Connection, command: Command, send: Send): Command {
  const guard = Guard.of(connection) as Guard;
  const add = senders.get(guard) as Mysql2Connection['addCommand'];
  const sql = textOf(command);
  if (sql === undefined) {
    guard.inTurn(async () => add(command)).catch(ignore);
    return command;
  }
  const { onResult } = command;
  const emit = command.emit.bind(command);
  const write = (): Promise<unknown[]> =>
    new Promise((resolve, reject) => {
      command.onResult &&= (error, ...results) => (error ? reject(error) : resolve(results));
      command.emit = (event, ...args) => {
        if (event !== 'error' && event !== 'end') return emit(event, ...args);
        if (event === 'error') reject(args[0]);
        else if ('statement' in command && !command.statement) reject(UNPREPARED);
        else if (!onResult) resolve([]);
        if (!onResult) connection.off('error', reject);
        return true;
      };
      if (!onResult) connection.once('error', reject);
      add(command);
    });
  const finish = (error: unknown, results: unknown[] = NO_ROWS): void => {
    if (error !== UNPREPARED && onResult) process.nextTick(onResult, error, ...results);
    else if (error && error !== UNPREPARED && command.listenerCount('error') > 0)
      process.nextTick(emit, 'error', error);
    process.nextTick(emit, 'end');
  };
  send(sql, write).then(
    (results) => finish(null, results),
    (error: unknown) => finish(error, []),
  );
  return command;
}
