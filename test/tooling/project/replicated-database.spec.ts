import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { queryOnce, ReplicatedDatabase } from '../../../scripts/database/index.js';

async function openSession(url: string): Promise<pg.Client> {
  const client = new pg.Client({ connectionString: url, query_timeout: 60_000 }).on('error', () => {});
  await client.connect();
  return client;
}

test('a failover loses just what the replica lagged by, and the address stays', async () => {
  const database = await ReplicatedDatabase.start({ settings: { fsync: 'off' } });
  onTestFinished(() => database.close());
  await queryOnce(database.url, 'CREATE TABLE t (n int); INSERT INTO t VALUES (1)');
  await database.lag();
  const oldSession = await openSession(database.url);
  await oldSession.query('INSERT INTO t VALUES (2)');

  await database.failOver({ oldSessions: 'read-only' });

  await expect(oldSession.query('INSERT INTO t VALUES (3)')).rejects.toMatchObject({ code: '25006' });
  await queryOnce(database.url, 'INSERT INTO t VALUES (4)');
  expect(await queryOnce(database.url, 'TABLE t')).toEqual([{ n: 1 }, { n: 4 }]);

  await database.addReplica();
  await database.catchUp();
  const silenced = await openSession(database.url);
  await database.failOver({ oldSessions: 'half-open' });

  await expect(silenced.query({ text: 'TABLE t', query_timeout: 200 } as pg.QueryConfig)).rejects.toThrow(
    'Query read timeout',
  );
  expect(await queryOnce(database.url, 'TABLE t')).toEqual([{ n: 1 }, { n: 4 }]);
});
