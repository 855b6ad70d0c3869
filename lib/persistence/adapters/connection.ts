import type { EventEmitter } from 'node:events';
import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import type { Loan } from './loan.js';

/** What the module does with the connections of one driver, whichever pool holds them. */
export interface ConnectionDriver<Connection> {
  /**
   * Is called at every checkout of a watched pool, the app's own too. Unless `keepsLimits` is set, it undoes the limits
   * that one of the module's transactions has left on the session.
   */
  readonly adopt: (connection: Connection, keepsLimits?: boolean) => void;
  /**
   * The members that stand in for the connection's own while it is lent. They pass each statement through the loan,
   * and refuse it once `isHeld` is false.
   */
  members(connection: Connection, loan: Loan, isHeld: () => boolean): Partial<Connection>;
  /** Is called before a loan gives the connection back to its pool. */
  rest?(connection: Connection, clock: Clock): void;
  bytesRead(connection: Connection): number;
  /** Asks the server, over a new socket, to stop the statement that is running. With `isFinal`, the session may end too. */
  cancel(connection: Connection, isFinal: boolean): void;
  /** Closes the socket and fails its statements. A driver would wait for the server's end, which may be half-open. */
  destroy(connection: Connection): void;
}

/** A connection that has been taken from a pool. */
export interface Lease<Connection> {
  readonly connection: Connection;
  /** Gives the connection back, or makes the pool drop it. */
  release(isReusable: boolean): void;
}

/** What the module does with one kind of pool, whichever driver's connections it holds. */
export interface Pool<Connection> {
  readonly size: number;
  readonly idleCount: number;
  /** Every connection that the pool may have is in use. */
  readonly isFull: boolean;
  readonly isEnded: boolean;
  /** Takes a connection in the pool's own way. */
  take(): Promise<Lease<Connection>>;
  /** Opens a connection beyond the pool's size. The module closes it after one use. */
  takeExtra(): Promise<Lease<Connection>>;
  /** For a pool that waits for ever for a server that accepts a socket and stays silent. */
  dropUnfinishedConnects?(): void;
  /** For a pool whose connections are given back through a method of their own: that method, calling `release`. */
  releaseMembers?(release: (isReusable: boolean) => void): Partial<Connection>;
}

/** Without a listener, a driver ends the process when the server drops a session. */
export function muteErrors(emitter: EventEmitter): void {
  if (emitter.listenerCount('error', ignore) === 0) emitter.on('error', ignore);
}

/** Gives an object other members, until the function that this gives is called. */
export function override<Target extends object>(target: Target, members: Partial<Target>): () => void {
  const keys = Object.keys(members) as (keyof Target)[];
  const originals = keys.map((key) => target[key]);
  Object.assign(target, members);
  return () =>
    keys.forEach((key, at) => {
      if (target[key] === members[key]) target[key] = originals[at] as Target[keyof Target];
    });
}

/** Gives the target of a proxy that passes calls on. Through such a proxy, a method that is replaced would call its replacement. */
export const withoutProxy = <Target extends object>(given: Target): Target => given.valueOf() as Target;
