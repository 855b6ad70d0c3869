import type { EventEmitter } from 'node:events';
import { ignore } from '../../../primitives/errors.js';
import type { SqlValue } from '../adapter.js';
import type { ConnectionDriver } from '../connection.js';
import { rowsOf } from './dialect.js';
import { type MariadbConnection, mariadbConnections, PLAIN_ROWS } from './mariadb-connection.js';

type Callback = (error: unknown, rows?: unknown, columns?: unknown) => void;

/** What `createConnection` of the mariadb driver gives. Only the one of the callback API has `connect`. */
interface Wrapper extends EventEmitter {
  query: (statement: string | { sql: string }, values?: unknown, callback?: Callback) => unknown;
}

const inners = new WeakMap<Wrapper, MariadbConnection>();

/** For the connections that an ORM opens by itself. Each is a wrapper that keeps the inner connection private. */
export const wrappedMariadbConnections: ConnectionDriver<Wrapper> = {
  adopt: (wrapper, keepsLimits) => mariadbConnections.adopt(innerOf(wrapper), keepsLimits),
  /** A method with private fields does not run on a view, so all come from a second wrapper, around the loan's senders. */
  members(wrapper, loan, isHeld) {
    const inner = innerOf(wrapper);
    const senders = mariadbConnections.members(inner, loan, isHeld);
    const view = new Proxy(inner, {
      get: (target, key) => Reflect.get(Object.hasOwn(senders, key) ? senders : target, key),
    });
    const lent = new (wrapper.constructor as new (inner: MariadbConnection) => Wrapper)(view);
    const methods = Object.entries(Object.getOwnPropertyDescriptors(Object.getPrototypeOf(lent)));
    const members = Object.fromEntries(
      methods.flatMap(([name, { value }]) => (typeof value === 'function' ? [[name, value.bind(lent)]] : [])),
    ) as unknown as Wrapper;
    routeCallbackQueries(members, view);
    return members;
  },
  rest: (wrapper, clock) => mariadbConnections.rest?.(innerOf(wrapper), clock),
  bytesRead: (wrapper) => mariadbConnections.bytesRead(innerOf(wrapper)),
  cancel: (wrapper, isFinal) => mariadbConnections.cancel(innerOf(wrapper), isFinal),
  destroy: (wrapper) => mariadbConnections.destroy(innerOf(wrapper)),
};

/** As `Database.query`, on a wrapper of either API. */
export function queryMariadb(
  wrapper: Wrapper,
  sql: string,
  values: readonly SqlValue[],
): Promise<readonly unknown[]> {
  const statement = { ...PLAIN_ROWS, sql };
  return new Promise((resolve, reject) => {
    if ('connect' in wrapper)
      wrapper.query(statement, values, (error, rows) => (error ? reject(error) : resolve(rows)));
    else resolve(wrapper.query(statement, values));
  }).then(rowsOf);
}

/** The wrapper passes listeners on to the inner connection, which calls them with itself as `this`. */
function innerOf(wrapper: Wrapper): MariadbConnection {
  if (!inners.has(wrapper)) {
    wrapper.once('newListener', function (this: MariadbConnection) {
      inners.set(wrapper, this);
    });
    wrapper.on('error', ignore);
    mariadbConnections.adopt(innerOf(wrapper));
    routeCallbackQueries(wrapper, innerOf(wrapper));
  }
  return inners.get(wrapper) as MariadbConnection;
}

/** The callback API's `query` goes past that of the inner connection, and so past the guard. A stream still does. */
function routeCallbackQueries(wrapper: Wrapper, inner: MariadbConnection): void {
  if (!('connect' in wrapper)) return;
  const query = wrapper.query.bind(wrapper);
  wrapper.query = (statement, given, last) => {
    const [values, callback] = typeof given === 'function' ? [undefined, given as Callback] : [given, last];
    if (!callback) return query(statement, values);
    const options: { sql: string; values?: unknown } =
      typeof statement === 'string' ? { sql: statement } : statement;
    return inner.query(
      { sql: options.sql, values: options.values ?? values, opts: { ...options, metaAsArray: false } },
      (rows) => callback(null, rows, (rows as { meta?: unknown }).meta),
      callback,
    );
  };
}
