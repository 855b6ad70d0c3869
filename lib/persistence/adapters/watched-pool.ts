import type { EventEmitter } from 'node:events';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { outsideTransactions } from '../store/transaction-contexts.js';
import { type ConnectionDriver, type Lease, override, type Pool } from './connection.js';
import { borrower, type Checkout, type Loan, outlivedRollback, transactionEnded } from './loan.js';

/** How long every connection may be held by a transaction that waits for another, before one of them is refused. */
const DEADLOCK_MS = 5000;

/** How long an urgent statement waits for a full pool. The shortest lease leaves time for this and a new connection. */
const PATIENCE_MS = 200;

/** A lent proxy gives its release function under this key. A weak map would keep its transaction until a full collection. */
const RELEASE = Symbol('release');
type View = { readonly [RELEASE]?: (isReusable: boolean) => void };

const watched = new WeakMap<object, WatchedPool>();

/** Gives the one `WatchedPool` of a library's pool. */
export function watchOnce(pool: object, watch: () => WatchedPool): WatchedPool {
  if (!watched.has(pool)) watched.set(pool, watch());
  return watched.get(pool) as WatchedPool;
}

/**
 * Stands in front of the pool that a library uses, whose checkouts are routed to `checkOut`. One that is made for a loan
 * gets a connection whose statements pass through that loan. The app's other checkouts are left as they are.
 */
export class WatchedPool<Connection extends EventEmitter = any> {
  /** How many loans have a connection. */
  private lent: number = 0;
  /** The loans whose work waits for further connections, each with their number. */
  private readonly waiting = new Map<Loan, number>();
  /** How each connection that `checkOut` has given without a view goes back. */
  private readonly releases = new WeakMap<object, Lease<Connection>['release']>();

  constructor(
    private readonly pool: Pool<Connection>,
    private readonly driver: ConnectionDriver<Connection>,
  ) {}

  get size(): number {
    return this.pool.size;
  }

  get isEnded(): boolean {
    return this.pool.isEnded;
  }

  dropUnfinishedConnects(): void {
    this.pool.dropUnfinishedConnects?.();
  }

  /** Gives `undefined` for a checkout that is the app's own. The caller then asks the pool, outside the transactions. */
  checkOut(): Promise<Connection> | undefined {
    const loan = borrower.getStore();
    if (loan?.phase === 'opening')
      return (loan.isUrgent ? this.takeSoon(loan) : this.take()).then((lease) => this.lend(lease, loan));
    if (loan?.barsPool) return Promise.reject(outlivedRollback());
    return loan?.phase === 'lent' && loan.checkout ? this.takeBeside(loan) : undefined;
  }

  /** For a pool that takes its connections back itself. Gives `false` for one that `checkOut` has not given. */
  checkIn(connection: object, isReusable: boolean): boolean {
    const release = (connection as View)[RELEASE] ?? this.releases.get(connection);
    release?.(isReusable);
    return release !== undefined;
  }

  private async take(method: 'take' | 'takeExtra' = 'take'): Promise<Lease<Connection>> {
    const lease = await outsideTransactions(() => this.pool[method]());
    const { connection } = lease;
    this.driver.adopt(connection, true);
    const release = (isReusable: boolean): void => {
      const isKept = isReusable && method === 'take';
      // The pool calls the next borrower back from here.
      outsideTransactions(() => lease.release(isKept));
      if (!isKept) this.driver.destroy(connection);
    };
    return { connection, release };
  }

  /**
   * The work that a lease covers may itself hold every connection. It would lose its lease each time it ran, so the
   * renewal gets one connection beyond the pool's size.
   */
  private takeSoon(loan: Loan): Promise<Lease<Connection>> {
    return new Promise((resolve, reject) => {
      let isWaiting = true;
      const stopWaiting = (): void => {
        isWaiting = false;
        timer.cancel();
      };
      const offer = (lease: Lease<Connection>): void => {
        if (isWaiting) resolve(lease);
        else lease.release(true);
        stopWaiting();
      };
      const timer = loan.clock
        .every(PATIENCE_MS, () => {
          if (loan.phase !== 'opening') timer.cancel();
          else if (this.pool.isFull) this.take('takeExtra').then(offer, ignore);
        })
        .unref();
      void this.take().then(offer, reject).finally(stopWaiting);
    });
  }

  private lend(lease: Lease<Connection>, loan: Loan): Connection {
    const { connection } = lease;
    const { driver } = this;
    if (loan.checkout) return this.handOver(lease);
    if (loan.phase !== 'opening') {
      lease.release(true);
      throw transactionEnded();
    }
    driver.adopt(connection, loan.setsLimits);
    const onError = (error: unknown): void => loan.lose(error, false);
    let restore: () => void = ignore;
    const checkout: Checkout = {
      bytesRead: () => driver.bytesRead(connection),
      cancel: (isFinal) => outsideTransactions(() => driver.cancel(connection, isFinal)),
      distrustPool: () => this.closeIdle(),
      release: (isReusable) => {
        this.lent--;
        this.waiting.delete(loan);
        connection.off('error', onError);
        if (isReusable) restore();
        if (isReusable) driver.rest?.(connection, loan.clock);
        lease.release(isReusable);
      },
    };
    const isHeld = (): boolean => loan.checkout === checkout;
    const release = (isReusable: boolean): void => (isHeld() ? loan.release(!isReusable) : undefined);
    const members = Object.assign(
      driver.members(connection, loan, isHeld),
      this.pool.releaseMembers?.(release),
    );
    connection.on('error', onError);
    this.lent++;
    loan.attach(checkout);
    if (loan.needsRealClient) {
      restore = this.divert(connection, members, release);
      return connection;
    }
    return (loan.view = new Proxy(connection, {
      get: (target, key) =>
        key === RELEASE ? release : Reflect.get(Object.hasOwn(members, key) ? members : target, key),
    }));
  }

  /** Changes the connection itself, until the function that this gives is called. */
  private divert(
    connection: Connection,
    members: Partial<Connection>,
    release: Lease<Connection>['release'],
  ): () => void {
    const restore = override(connection, members);
    this.releases.set(connection, release);
    return () => {
      restore();
      this.releases.delete(connection);
    };
  }

  /** Gives a connection whose statements are the app's own. `onRelease` is called when it goes back. */
  private handOver(lease: Lease<Connection>, onRelease: () => void = ignore): Connection {
    this.driver.adopt(lease.connection);
    const release = (isReusable: boolean): void => {
      restore();
      onRelease();
      lease.release(isReusable);
    };
    const restore = this.divert(lease.connection, this.pool.releaseMembers?.(release) ?? {}, release);
    return lease.connection;
  }

  /** A transaction's work wants a second connection. That is the app's to use, but it can deadlock the pool. */
  private takeBeside(loan: Loan): Promise<Connection> {
    const count = (change: number): void => {
      const left = (this.waiting.get(loan) ?? 0) + change;
      if (left > 0) this.waiting.set(loan, left);
      else this.waiting.delete(loan);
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
          if (this.lent < this.size || this.waiting.size < this.lent) return;
          stopWaiting();
          reject(this.deadlock());
        })
        .unref();
      count(1);
      void this.take()
        .then((lease) => (isWaiting ? resolve(this.tiedTo(loan, lease)) : lease.release(true)), reject)
        .finally(stopWaiting);
    });
  }

  /** Lets the loan close this connection too, when its own has gone silent. */
  private tiedTo(loan: Loan, lease: Lease<Connection>): Connection {
    const destroy = (): void => this.driver.destroy(lease.connection);
    loan.sideConnections.add(destroy);
    return this.handOver(lease, () => loan.sideConnections.delete(destroy));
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
      this.take().then((lease) => lease.release(false), ignore);
  }
}
