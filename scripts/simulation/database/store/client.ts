import type { Clock } from '../../../../lib/primitives/clock.js';
import { ignore } from '../../../../lib/primitives/errors.js';
import { onAbort } from '../../../../lib/primitives/async.js';
import { connectionLost, DatabaseFailure } from './errors.js';
import type { DatabaseServer } from './server.js';
import type { Tables } from './tables.js';

/** The deadlines of the store on PostgreSQL. */
export const CHECKOUT_MS = 30_000;
export const ANSWER_MS = 10_000;

/** The process in which a client lives. */
export interface ClientProcess {
  readonly name: string;
  readonly clock: Clock;
  readonly isAlive: boolean;
  /** Runs what a socket has brought: now, after a freeze, or never. */
  enter(task: () => void): void;
}

export interface ClientOptions {
  readonly poolSize: number;
  /** The usual time from the client to the server, or back. */
  readonly latencyMs: number;
}

/** How the connection breaks while one request is under way. */
export type Cut = 'before' | 'after';

/** One process's pool of connections, and the network between it and the server. */
export class DatabaseClient {
  /** While above 0, this client's packets vanish. */
  partitions: number = 0;
  /** The transactions that have a connection. */
  readonly sessions = new Set<{ readonly isOpen: boolean }>();
  private inUse: number = 0;
  private exhaustedAt: number = -Infinity;
  private readonly waiting = new Set<() => void>();

  constructor(
    readonly server: DatabaseServer,
    readonly process: ClientProcess,
    readonly options: ClientOptions,
  ) {}

  get isSilenced(): boolean {
    return this.partitions + this.server.troubles.silences > 0;
  }

  wasExhaustedWithin(ms: number): boolean {
    return this.waiting.size > 0 || this.server.now - this.exhaustedAt < ms;
  }

  /** The process has ended. Its sockets close behind what it has sent, unless it is cut off. */
  hangUp(): void {
    const { server, process } = this;
    server.clock.after(2 * this.options.latencyMs, () => {
      if (this.isSilenced) return;
      for (const transaction of server.open)
        if (transaction.client === process.name) transaction.disconnect('its process has ended');
    });
  }

  /** A statement outside any transaction. It may still run after its deadline has passed. */
  async read<T>(statement: (tables: Tables) => T, cut?: () => Cut | undefined): Promise<T> {
    const turn = this.checkOut();
    if (turn) await turn;
    try {
      return await this.exchange(() => statement(this.server.tables), ANSWER_MS, cut?.());
    } finally {
      this.checkIn();
    }
  }

  write<T>(statement: (tables: Tables) => T): Promise<T> {
    return this.read((tables) => this.writing(statement, tables));
  }

  /** A write of the relay's, whose reply the fault `lostWrites` can take. */
  move<T>(statement: (tables: Tables) => T): Promise<T> {
    return this.read(
      (tables) => this.writing(statement, tables),
      () => this.cutFor('lostWrites'),
    );
  }

  cutFor(trouble: 'lostCommits' | 'lostWrites'): Cut | undefined {
    const { troubles, clock } = this.server;
    if (troubles[trouble] === 0 || clock.random() < 0.5) return undefined;
    troubles[trouble]--;
    troubles.changes++;
    const cut = clock.random() < 0.4 ? 'before' : 'after';
    this.server.note(`${this.process.name} loses its connection ${cut} a commit`);
    return cut;
  }

  /** Gives `undefined` when a connection is free. Call `checkIn` unless it rejects. */
  checkOut(signal?: AbortSignal): Promise<void> | undefined {
    if (this.inUse < this.options.poolSize) {
      this.inUse++;
      return undefined;
    }
    return new Promise((resolve, reject) => {
      const end = (error?: unknown): void => {
        this.waiting.delete(end);
        this.exhaustedAt = this.server.now;
        timer.cancel();
        unwatch();
        if (error) reject(error);
        else resolve();
      };
      const timer = this.process.clock.after(CHECKOUT_MS, () =>
        end(new DatabaseFailure('silent', 'the pool gave no connection')),
      );
      const unwatch = signal ? onAbort(signal, () => end(signal.reason)) : ignore;
      this.waiting.add(end);
    });
  }

  checkIn(): void {
    const [next] = this.waiting;
    if (next) next();
    else this.inUse--;
  }

  /** One round trip. `patienceMs` bounds a slow one, and a silent one always ends after `ANSWER_MS`. */
  exchange<T>(request: () => T | Promise<T>, patienceMs: number, cut?: Cut): Promise<T> {
    const { server, process } = this;
    return new Promise((resolve, reject) => {
      if (!process.isAlive) return;
      const giveUpAfter = (delayMs: number): void =>
        void process.clock.after(delayMs, () =>
          reject(new DatabaseFailure('silent', 'the database did not answer')),
        );
      const [upMs, downMs] = [this.delayMs(), this.delayMs()];
      if (upMs + downMs > patienceMs) giveUpAfter(patienceMs);
      const reply = (deliver: () => void): void => {
        if (this.isSilenced) giveUpAfter(ANSWER_MS);
        else server.clock.after(downMs, () => process.enter(deliver));
      };
      const fail = (error: unknown): void => reply(() => reject(cut ? connectionLost() : error));
      const answer = (value: T): void => (cut ? fail(undefined) : reply(() => resolve(value)));
      server.clock.after(upMs, () => {
        if (this.isSilenced || cut === 'before') return fail(undefined);
        if (server.troubles.outages > 0) return fail(new DatabaseFailure('lost', 'connect ECONNREFUSED'));
        try {
          const result = request();
          if (result instanceof Promise) result.then(answer, fail);
          else answer(result);
        } catch (error) {
          fail(error);
        }
      });
    });
  }

  private writing<T>(statement: (tables: Tables) => T, tables: Tables): T {
    this.server.requireWritable();
    return statement(tables);
  }

  private delayMs(): number {
    const { clock, troubles } = this.server;
    const usualMs = this.options.latencyMs * (0.5 + clock.random());
    return troubles.slowMs > 0 ? usualMs + troubles.slowMs * clock.random() ** 3 : usualMs;
  }
}
