import { expect, test } from 'vitest';
import { testDatabase } from '../support/database.js';
import { spawnApp } from '../support/spawn-app.js';
import { until } from '../support/until.js';
import { warren } from '../support/warren.js';

const WAIT_MS = 90_000;

test('a job for each second runs once for each, through a rolling deploy, a kill and a freeze', async () => {
  const db = await testDatabase();
  await warren(['db', 'migrate', '--database-url', db.url]);
  await db.rows(`
    CREATE TABLE runs (second int, pid int, began timestamptz, ended timestamptz);
    CREATE TABLE written (id text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO written VALUES (NEW.envelope::json->'properties'->>'messageId');
      RETURN NULL;
    END $$;
    CREATE TRIGGER note AFTER INSERT ON warren.outbox FOR EACH ROW EXECUTE FUNCTION note()`);
  const start = async () => {
    const app = await spawnApp('test/fixtures/recurring-app.ts', { env: { DATABASE_URL: db.url } });
    await app.waitForLine('ready');
    return app;
  };
  /** Waits for the run of a second that is still to come, and gives the instance that has run it. */
  const nextRun = async () => {
    const query = `SELECT pid FROM runs WHERE second > ${Date.now() / 1000} ORDER BY second DESC`;
    const { pid } = await until(async () => (await db.rows(query))[0], WAIT_MS);
    return apps.find(({ child }) => child.pid === pid)!;
  };
  const apps = await Promise.all([start(), start(), start(), start()]);
  await nextRun();

  for (const wave of [apps.slice(0, 2), apps.slice(2)]) {
    apps.push(...(await Promise.all(wave.map(start))));
    for (const old of wave) old.kill('SIGTERM');
    await Promise.all(wave.map(({ exited }) => exited));
  }
  (await nextRun()).kill('SIGKILL');
  const frozen = await nextRun();
  // The kill usually leaves a run's lease behind, and a second one would make the test 15 seconds longer.
  await until(() => db.count('warren.recurring_jobs WHERE holder IS NULL'));
  frozen.kill('SIGSTOP');
  // A process that is frozen inside the run's transaction holds its message until the server ends that.
  await db.rows(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND state = 'idle in transaction'`);
  await nextRun();
  frozen.kill('SIGCONT');
  await nextRun();

  const runs = await db.rows('SELECT * FROM runs ORDER BY began');
  const seconds = runs.map(({ second }) => second as number);
  expect(seconds).toEqual(seconds.map((_, index) => seconds[0]! + index));
  expect(runs.slice(1).filter(({ began }, index) => began < runs[index].ended)).toEqual([]);
  const written = (await db.rows('SELECT id FROM written ORDER BY id')).map(({ id }) => id);
  expect(written.slice(0, seconds.length)).toEqual(
    seconds.map((second) => `tick@${new Date(second * 1000).toISOString()}`),
  );
  console.log(
    `${seconds.length} seconds ran once each, on ${new Set(runs.map(({ pid }) => pid)).size} processes`,
  );
});
