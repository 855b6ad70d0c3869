import { onTestFinished } from 'vitest';
import { queryOnce } from '../../../scripts/database/index.js';
import { openMysqlPool, openPool } from '../../support/database.js';
import { until } from '../../support/index.js';

/** What the adapters' suites say to a server, in each dialect. `url` gives the suite's database. */
export function postgresSql(url: () => string) {
  const admin = (sql: string) => queryOnce(url(), sql);
  const others = 'FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()';
  return {
    setUp: ['CREATE TABLE effects (what text)'],
    failing: 'SELECT 1 / 0',
    slow: 'SELECT 1 FROM pg_sleep(0.05)',
    slowAndFailing: 'SELECT (1 / (random() * 0)::int)::text FROM pg_sleep(0.05)',
    endings: ['ROLLBACK', '/* done */ commit', 'END'],
    conflicts: ['40001', '40P01'].map((state) => `DO 'BEGIN RAISE SQLSTATE ''${state}''; END'`),
    killOwnSession: 'SELECT pg_terminate_backend(pg_backend_pid())::text',
    killSessions: (): Promise<unknown> => admin(`SELECT pg_terminate_backend(pid, 30000) ${others}`),
    /** The server runs the query of a held cursor at the commit. */
    killAtCommit: (run: (sql: string) => Promise<unknown>) =>
      run('DECLARE last CURSOR WITH HOLD FOR SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(1)'),
    /** Gives the function that ends the lock. */
    async lockEffects(): Promise<() => Promise<unknown>> {
      const blocker = await openPool(url()).connect();
      onTestFinished(() => blocker.release(true));
      await blocker.query('BEGIN; LOCK effects');
      return () => blocker.query('ROLLBACK');
    },
    lockWaiters: () => admin(`SELECT 1 ${others} AND wait_event_type = 'Lock'`),
    /** It holds for new sessions. */
    setReadOnly: (isReadOnly: boolean): Promise<unknown> =>
      queryOnce(
        url().replace(/[^/]+$/, 'postgres'),
        `ALTER DATABASE ${url().split('/').at(-1)} SET default_transaction_read_only = ${isReadOnly}`,
      ),
  };
}

/** `killAtCommit` and `setReadOnly` affect the whole server. */
export function mysqlSql(url: () => string): ReturnType<typeof postgresSql> {
  const admin = (sql: string) => queryOnce<{ id: number }>(url(), sql);
  const others =
    'SELECT id FROM information_schema.PROCESSLIST WHERE db = DATABASE() AND id <> CONNECTION_ID()';
  const loggingIn =
    "SELECT id FROM information_schema.PROCESSLIST WHERE command = 'Connect' AND user <> 'system user'";
  async function hold(lock: string) {
    const blocker = await openMysqlPool(url()).getConnection();
    onTestFinished(() => blocker.destroy());
    await blocker.query(lock);
    return () => blocker.query('UNLOCK TABLES');
  }
  const untilNoneOf = (sessions: { id: number }[], list: string) =>
    until(async () => !(await admin(list)).some(({ id }) => sessions.some((one) => one.id === id)));
  async function kill(sessions: { id: number }[]) {
    for (const { id } of sessions) await admin(`KILL ${id}`).catch(() => {});
    await untilNoneOf(sessions, others);
  }
  return {
    setUp: [
      'CREATE TABLE effects (what text)',
      "CREATE FUNCTION fail (number INT) RETURNS INT NO SQL BEGIN SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = number; RETURN 0; END",
      'CREATE PROCEDURE commits () BEGIN START TRANSACTION; COMMIT; END',
      "CREATE PROCEDURE writes () INSERT INTO effects VALUES ('procedure')",
      'CREATE TABLE locks (id INT PRIMARY KEY, n INT)',
      'INSERT INTO locks VALUES (1, 0), (2, 0)',
    ],
    failing: 'SELECT fail(1644)',
    slow: 'SELECT SLEEP(0.05)',
    slowAndFailing: 'SELECT fail(1644 + SLEEP(0.05))',
    endings: [
      'ROLLBACK',
      '/* done */ commit',
      'START TRANSACTION',
      'DROP TABLE IF EXISTS missing',
      'LOCK TABLES effects WRITE',
    ],
    conflicts: ['SELECT fail(1020)', 'SELECT fail(1213)'],
    killOwnSession: 'KILL CONNECTION_ID()',
    async killSessions() {
      // A session that is logging in has no database yet, but has copied the global settings already.
      await untilNoneOf(await admin(loggingIn), loggingIn);
      await kill(await admin(others));
    },
    async killAtCommit() {
      const unlock = await hold('FLUSH TABLES WITH READ LOCK');
      const committing = async () => (await admin(`${others} AND info LIKE 'COMMIT%'`))[0];
      void until(committing)
        .then((session) => kill([session]))
        .finally(unlock)
        // The test may have ended by now, and the lock with it.
        .catch(() => {});
    },
    lockEffects: () => hold('LOCK TABLES effects WRITE'),
    lockWaiters: () => admin(`${others} AND state LIKE 'Waiting for table%'`),
    setReadOnly: (isReadOnly) => admin(`SET GLOBAL TRANSACTION READ ${isReadOnly ? 'ONLY' : 'WRITE'}`),
  };
}
