import { EventEmitter } from 'node:events';
import type { Clock } from '../../primitives/clock.js';
import { RabbitError } from '../../primitives/errors.js';
import { override } from './connection.js';
import { borrower } from './loan.js';

type Method = (this: unknown, ...args: unknown[]) => unknown;

interface Queue {
  readonly length: number;
  get(at: number): unknown;
}

const SEARCH_TIMEOUT_MS = 30_000;

/** The methods by which the drivers' connections take a statement. */
const SENDING = ['query', 'prepareExecute'];

/** The searches that are running, by the statement that each waits for. */
const searches = new Map<string, { pool?: object }>();
let stopListening: (() => void) | undefined;

/**
 * Finds the pool of a library that keeps it private, as Kysely and Prisma do, without any of that library's internals.
 * The pools of pg, mysql2 and mariadb announce each checkout with the event `acquire`. So for the length of one statement,
 * which `run` sends through the library, the module listens to every emitter, and sees whose connection gets that statement.
 */
export async function findHiddenPool(
  clock: Clock,
  run: (sql: string) => Promise<unknown>,
): Promise<object | undefined> {
  const sql = `SELECT '${clock.newId()}' AS probe`;
  const search: { pool?: object } = {};
  if (searches.size === 0) stopListening = listenForPools();
  searches.set(sql, search);
  try {
    await clock.within(
      borrower.run(undefined, () => run(sql)),
      SEARCH_TIMEOUT_MS,
      () => {
        throw new RabbitError('DATABASE', `the database did not answer within ${SEARCH_TIMEOUT_MS} ms`);
      },
    );
    return search.pool;
  } finally {
    searches.delete(sql);
    if (searches.size === 0) stopListening?.();
  }
}

function listenForPools(): () => void {
  const emitter = EventEmitter.prototype as { emit: Method };
  const { emit } = emitter;
  // A pool's wrapper repeats the event.
  const seen = new WeakSet<object>();
  emitter.emit = function (...args) {
    const [event, connection] = args;
    if (searches.size === 0 || (event !== 'acquire' && event !== 'enqueue')) return emit.apply(this, args);
    // mysql2's pool announces only that a caller has to wait, and not which connection it then gets.
    const all = (this as { _allConnections?: Queue })._allConnections;
    const offered =
      event === 'acquire' ? [connection] : Array.from({ length: all?.length ?? 0 }, (_, at) => all?.get(at));
    const unseen = offered.filter(
      (lent): lent is EventEmitter => lent instanceof EventEmitter && !seen.has(lent),
    );
    for (const lent of unseen) seen.add(lent);
    // The listeners come first, since a pool that is watched already replaces a new connection's methods there.
    const result = emit.apply(this, args);
    for (const lent of unseen) watchCheckout(this as object, lent, () => seen.delete(lent));
    return result;
  };
  return () => void (emitter.emit = emit);
}

/** Looks at the connection's statements, until the first that comes when no search is running. */
function watchCheckout(pool: object, connection: object, onEnd: () => void): void {
  const methods = connection as Record<string, Method | undefined>;
  const watching = (method: Method): Method =>
    function (...args) {
      const statement = args[0] as string | { text?: string; sql?: string } | undefined;
      const search = searches.get(
        typeof statement === 'string' ? statement : (statement?.text ?? statement?.sql ?? ''),
      );
      if (search) search.pool ??= pool;
      if (search || searches.size === 0) {
        restore();
        onEnd();
      }
      return method.apply(this, args);
    };
  const names = SENDING.filter((name) => typeof methods[name] === 'function');
  const restore = override(
    methods,
    Object.fromEntries(names.map((name) => [name, watching(methods[name] as Method)])),
  );
}
