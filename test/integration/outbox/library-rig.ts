import { defineQueue, type MessageContext } from 'nestjs-warren';
import { type Database, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { beforeAll, onTestFinished } from 'vitest';
import { z } from 'zod';
import { type Engine, queryOnce, startDatabase } from '../../../scripts/database/index.js';
import { SETTINGS } from '../../support/database-setup.js';
import { chosenEngine, openDatabase } from '../../support/database.js';
import { boot } from '../../support/memory-app.js';
import { TestClock } from '../../support/test-clock.js';
import type { Library } from './libraries.js';
import { mysqlSql, postgresSql } from './server-sql.js';

export const Jobs = defineQueue('jobs', { payload: z.number() });
export const Slow = defineQueue('slow', {
  payload: z.number().refine(() => new Promise((ok) => setTimeout(ok, 20, true))),
});

/** The server gives each statement this much real time too. A transaction's first heartbeat comes only after it. */
export const TIMEOUT_MS = 2500;

let owners = 0;

/** An app with an outbox on `database`. The broker is the in-memory one, since only the database varies. */
export async function startApp(database: Database, delays: 'real' | 'frozen', clock?: TestClock) {
  const root = RabbitOutboxModule.forRoot({ database, owner: `owner ${++owners}` });
  const { app, broker, publisher, consumers } = await boot({ imports: [root], clock }, { delays });
  // The app closes next, and needs its deadlines to get past a silent connection.
  onTestFinished(() => clock?.runAt(1));
  /** A counted failure waits a minute for the second and last attempt. */
  const handle = (handler: (tx: any, ctx: MessageContext) => unknown, timeoutMs = 60_000) =>
    consumers.subscribe(
      { queue: Jobs, inbox: true, timeoutMs, retry: { maxAttempts: 2, delaysMs: [60_000] } },
      (_, ctx) => handler(ctx.transaction, ctx),
    );
  return { app, broker, publisher, consumers, handle, outbox: app.get<Outbox>(Outbox) };
}

type App = Awaited<ReturnType<typeof startApp>>;

/** On MySQL, some faults can only be had for a whole server. `npm test` has no time to start one, and leaves those out. */
const hasOwnServer = (engine: Engine) => engine !== 'postgres' && chosenEngine !== undefined;

let ownServer: ReturnType<typeof startDatabase> | undefined;
let databases = 0;

async function openOnOwnServer(engine: Engine) {
  const { url } = await (ownServer ??= startDatabase({ engine, settings: SETTINGS[engine] }));
  const name = `library_${++databases}`;
  await queryOnce(url, `CREATE DATABASE ${name}`);
  return { url: url.replace(/\w+$/, name), drop: async () => {} };
}

/** For the `afterAll` of a file that calls `useLibrary` on MySQL. */
export const closeOwnServer = async () => (await ownServer)?.close();

/** Opens a library for the tests of one `describe`, on a database with a table of effects. */
export function useLibrary(open: (url: string) => Promise<Library>, engine: Engine = 'postgres') {
  let opened: Library;
  const library: Library = {
    get root() {
      return opened.root;
    },
    adapter: (options) => opened.adapter(options),
    transaction: (work, options) => opened.transaction(work, options),
    run: (handle, sql) => opened.run(handle, sql),
    close: () => opened.close(),
  };
  const rig = {
    library,
    engine,
    url: '',
    sql: (engine === 'postgres' ? postgresSql : mysqlSql)((): string => rig.url),
    hasEveryFault: engine === 'postgres' || hasOwnServer(engine),
    effect: (tx: unknown, what: string) => library.run(tx, `INSERT INTO effects VALUES ('${what}')`),
    effects: async () =>
      (await library.run(library.root, 'SELECT what FROM effects ORDER BY what')).map(({ what }) => what),
    start: async (database = library.adapter(), delays: 'real' | 'frozen' = 'frozen', clock?: TestClock) => {
      await library.run(library.root, 'DELETE FROM effects');
      return startApp(database, delays, clock);
    },
    /** The app's time stands still, so a deadline passes only when the test advances `clock`. */
    startStill: async (database = library.adapter()): Promise<App & { clock: TestClock }> => {
      const clock = new TestClock(0);
      return { ...(await rig.start(database, 'frozen', clock)), clock };
    },
  };

  beforeAll(async () => {
    const { url, drop } = await (hasOwnServer(engine) ? openOnOwnServer : openDatabase)(engine);
    rig.url = url;
    opened = await open(url);
    // An embedded database is not at that address.
    for (const sql of rig.sql.setUp)
      await (engine === 'postgres' ? library.run(library.root, sql) : queryOnce(url, sql));
    return () => library.close().then(drop);
  });
  return rig;
}

export type Rig = ReturnType<typeof useLibrary>;
