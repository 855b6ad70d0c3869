import { EventEmitter } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Clock } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { outsideTransactions } from '../store/transaction-contexts.js';
import { borrower, type Loan, outlivedRollback, transactionEnded } from './loan.js';

type ConnectCallback = (error: unknown, client?: PgClient, release?: PgClient['release']) => void;

/** What the module uses of pg's `Pool`. */
export interface PgPool extends EventEmitter {
  readonly options: { max: number };
  readonly totalCount: number;
  readonly idleCount: number;
  readonly ending?: boolean;
  readonly _clients?: readonly (PgClient & { _connecting?: boolean })[];
  connect: (callback?: ConnectCallback) => unknown;
}

/** How long every connection may be held by a transaction that waits for another, before one of them is refused. */
const DEADLOCK_MS = 5000;

/** How long an urgent statement waits for a full pool. The shortest lease leaves time for this and a new connection. */
const PATIENCE_MS = 200;

const watched = new WeakMap<PgPool, WatchedPool>();

export function isPgPool(value: unknown): value is PgPool {
  const pool = value as Partial<PgPool> | undefined;
  return typeof pool?.connect === 'function' && typeof pool.on === 'function' && 'idleCount' in pool;
}

/**
 * Stands in front of the `connect` of the pg pool that an ORM uses. A checkout that is made for a loan gets a client
 * whose statements pass through that loan. The app's other checkouts are left as they are.
 */
export class WatchedPool {
  private readonly take: () => Promise<PgClient>;
  /** The loans that have a connection, each with the number of further ones that its work is waiting for. */
  private readonly loans = new Map<Loan, number>();

  static of(pool: PgPool): WatchedPool {
    if (!watched.has(pool)) watched.set(pool, new WatchedPool(pool));
    return watched.get(pool) as WatchedPool;
  }

  private constructor(private readonly pool: PgPool) {
    const original = pool.connect.bind(pool);
    const connect: PgPool['connect'] = (callback) => outsideTransactions(() => original(callback));
    this.take = connect as () => Promise<PgClient>;
    pool.connect = (callback) => {
      const loan = borrower.getStore();
      const taken = loan && this.takeFor(loan);
      if (!taken) return connect(callback);
      if (!callback) return taken;
      return void taken.then(
        (client) => process.nextTick(callback, undefined, client, client.release),
        (error: unknown) => process.nextTick(callback, error, undefined, ignore),
      );
    };
    // Without a listener, pg ends the process when the server drops a session.
    pool.on('error', ignore).on('acquire', (client: PgClient) => {
      if (!client.listeners('error').includes(ignore)) client.on('error', ignore);
    });
  }

  get size(): number {
    return this.pool.options.max;
  }

  get isEnded(): boolean {
    return this.pool.ending === true;
  }

  /** By default pg waits for ever for a server that accepts a socket and stays silent, and the pool's place stays taken. */
  dropUnfinishedConnects(): void {
    for (const client of this.pool._clients ?? [])
      if (client._connecting) client.connection?.stream.destroy();
  }

  private takeFor(loan: Loan): Promise<PgClient> | undefined {
    if (loan.phase === 'opening')
      return (loan.isUrgent ? this.takeSoon(loan) : this.take()).then((client) => this.lend(client, loan));
    if (loan.barsPool) return Promise.reject(outlivedRollback());
    return loan.phase === 'lent' && loan.checkout ? this.takeBeside(loan) : undefined;
  }

  /**
   * The work that a lease covers may itself hold every connection. It would lose its lease each time it ran, so the
   * renewal gets one connection beyond the pool's size.
   */
  private takeSoon(loan: Loan): Promise<PgClient> {
    return new Promise((resolve, reject) => {
      let isWaiting = true;
      const stopWaiting = (): void => {
        isWaiting = false;
        timer.cancel();
      };
      const offer = (client: PgClient): void => {
        if (isWaiting) resolve(client);
        else client.release();
        stopWaiting();
      };
      const timer = loan.clock
        .every(PATIENCE_MS, () => {
          const { totalCount, idleCount } = this.pool;
          if (loan.phase !== 'opening') timer.cancel();
          else if (totalCount === this.size && idleCount === 0) this.takeExtra().then(offer, ignore);
        })
        .unref();
      void this.take().then(offer, reject).finally(stopWaiting);
    });
  }

  /** The connection is closed after its use, so the app never gets it. */
  private async takeExtra(): Promise<PgClient> {
    const { options } = this.pool;
    options.max++;
    // The pool decides before `connect` returns whether it has room.
    const taken = this.take();
    options.max--;
    const client = await taken;
    const { release } = client;
    client.release = () => outsideTransactions(() => release(true));
    return client;
  }

  private lend(client: PgClient, loan: Loan): PgClient {
    if (loan.checkout) return client;
    const { release, query } = client;
    if (loan.phase !== 'opening') {
      release();
      throw transactionEnded();
    }
    const onError = (error: unknown): void => loan.lose(error, false);
    const checkout = {
      get bytesRead(): number {
        return client.connection?.stream.bytesRead ?? 0;
      },
      cancel: (): void => cancelStatement(client),
      distrustPool: (): void => this.closeIdle(),
      release: (isReusable: boolean): void => {
        this.loans.delete(loan);
        client.off('error', onError);
        if (!isReusable) return close(client, release);
        if (client.query === overrides.query) client.query = query;
        // The pool calls the next borrower back from here.
        outsideTransactions(release);
      },
    };
    const isHeld = (): boolean => loan.checkout === checkout;
    const overrides: Partial<PgClient> = {
      query: queryThrough(loan, isHeld, query.bind(client)),
      release: (error) => (isHeld() ? loan.release(Boolean(error)) : undefined),
    };
    client.on('error', onError);
    this.loans.set(loan, 0);
    loan.attach(checkout);
    if (loan.needsRealClient) return Object.assign(client, overrides);
    overrides.getTransactionStatus = () => (loan.isClosed ? 'I' : (client.getTransactionStatus?.() ?? 'T'));
    return new Proxy(client, {
      get: (target, key) => Reflect.get(Object.hasOwn(overrides, key) ? overrides : target, key),
    });
  }

  /** A transaction's work wants a second connection. That is the app's to use, but it can deadlock the pool. */
  private takeBeside(loan: Loan): Promise<PgClient> {
    const count = (change: number): void => {
      if (this.loans.has(loan)) this.loans.set(loan, (this.loans.get(loan) as number) + change);
    };
    return new Promise((resolve, reject) => {
      let isWaiting = true;
      const stopWaiting = (): void => {
        if (isWaiting) count(-1);
        isWaiting = false;
        timer.cancel();
      };
      const timer = loan.clock
        .every(DEADLOCK_MS, () => {
          if (this.loans.size < this.size || [...this.loans.values()].includes(0)) return;
          stopWaiting();
          reject(this.deadlock());
        })
        .unref();
      count(1);
      void this.take()
        .then((client) => (isWaiting ? resolve(tiedTo(loan, client)) : client.release()), reject)
        .finally(stopWaiting);
    });
  }

  private deadlock(): RabbitError {
    return new RabbitError(
      'DATABASE',
      `Each of the pool's connections (${this.size}) is held by a transaction that waits for another one; ` +
        'inside a transaction use its handle and not the pool, or make the pool larger',
    );
  }

  private closeIdle(): void {
    for (let left = this.pool.idleCount; left > 0; left--)
      this.take().then((client) => close(client, client.release), ignore);
  }
}

/** Lets the loan close this connection too, when its own has gone silent. */
function tiedTo(loan: Loan, client: PgClient): PgClient {
  const { release } = client;
  const destroy = (): void => void client.connection?.stream.destroy();
  loan.sideConnections.add(destroy);
  client.release = (error) => {
    loan.sideConnections.delete(destroy);
    outsideTransactions(() => release(error));
  };
  return client;
}

/** pg would wait for the server to close its end, which a half-open connection never does. */
function close(client: PgClient, release: PgClient['release']): void {
  release(true);
  client.connection?.stream.destroy();
}

/** What the module uses of a client of pg's pool. */
export interface PgClient extends EventEmitter {
  readonly host: string;
  readonly port: number;
  readonly processID?: number;
  readonly secretKey?: number;
  readonly connection?: EventEmitter & { readonly stream: Socket };
  query: (...args: unknown[]) => unknown;
  release: (error?: unknown) => void;
  getTransactionStatus?(): string | null;
}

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
function queryThrough(loan: Loan, isHeld: () => boolean, query: PgClient['query']): PgClient['query'] {
  return (...args) => {
    const statement = args[0] as { submit?: unknown; callback?: unknown } | string | undefined;
    const sql = textOf(statement);
    const write = (): unknown => {
      if (isHeld()) return query(...args);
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

type Emit = (this: unknown, ...args: unknown[]) => boolean;

const SEARCH_TIMEOUT_MS = 30_000;

/** The searches that are running, by the statement that each waits for. */
const searches = new Map<string, { pool?: PgPool }>();
let stopListening: (() => void) | undefined;

/**
 * Finds the pg pool of a library that keeps it private, as Kysely and Prisma do, without any of that library's
 * internals. A pool announces each checkout with the event `acquire`. So for the length of one statement, which `run`
 * sends through the library, the module listens to every emitter, and sees whose client gets that statement.
 */
export async function findHiddenPool(
  clock: Clock,
  run: (sql: string) => Promise<unknown>,
): Promise<PgPool | undefined> {
  const sql = `SELECT '${clock.newId()}' AS probe`;
  const search: { pool?: PgPool } = {};
  if (searches.size === 0) stopListening = listenForPools();
  searches.set(sql, search);
  try {
    await clock.within(borrower.run(undefined, run, sql), SEARCH_TIMEOUT_MS, () => {
      throw new RabbitError('DATABASE', `the database did not answer within ${SEARCH_TIMEOUT_MS} ms`);
    });
    return search.pool;
  } finally {
    searches.delete(sql);
    if (searches.size === 0) stopListening?.();
  }
}

function listenForPools(): () => void {
  const emitter = EventEmitter.prototype as { emit: Emit };
  const { emit } = emitter;
  emitter.emit = function (...args) {
    if (args[0] === 'acquire' && isPgPool(this)) watchCheckout(this, args[1] as PgClient);
    return emit.apply(this, args);
  };
  return () => void (emitter.emit = emit);
}

/** Looks at the client's statements, until the first that comes when no search is running. */
function watchCheckout(pool: PgPool, client: PgClient): void {
  const { query } = client;
  const watching: PgClient['query'] = (...args) => {
    const search = searches.get(textOf(args[0]));
    if (search) search.pool = pool;
    if ((search || searches.size === 0) && client.query === watching) client.query = query;
    return query.apply(client, args);
  };
  client.query = watching;
}
