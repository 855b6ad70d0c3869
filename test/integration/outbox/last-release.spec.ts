import { expect, onTestFinished, test } from 'vitest';
import { inTransaction, testDatabase } from '../../support/database.js';
import { bootModule, createVhost, rawClient, testVhost, until } from '../../support/index.js';
import { lastRelease } from '../../support/last-release.js';
import { testLogs } from '../../support/logs.js';
import { bootOutbox, drain } from '../../support/outbox-app.js';
import { warren } from '../../support/warren.js';

const range = (count: number) => Array.from({ length: count }, (_, n) => n);
const numbers = async (queue: string, count: number) =>
  (await (await rawClient()).takeMany(queue, count)).map(({ content }) => Number(String(content)));

async function bootLastRelease(options: object = {}, url?: string) {
  const [{ RabbitModule, RabbitMonitor, Consumers }, { RabbitOutboxModule, Outbox, fromPg }] =
    await Promise.all([lastRelease(), lastRelease('outbox')]);
  const { pool } = await testDatabase();
  const app = await bootModule({
    imports: [
      RabbitModule.forRoot({ serviceName: 'test', url: url ?? (await testVhost()).url }),
      RabbitOutboxModule.forRoot({ database: fromPg(pool), ...options }),
    ],
  });
  const [outbox, monitor, consumers] = [Outbox, RabbitMonitor, Consumers].map((token) => app.get(token));
  return {
    app,
    outbox,
    monitor,
    consumers,
    relayState: () => monitor.status().outbox.relay,
    commit: (work: (writer: any) => Promise<unknown>) => inTransaction(pool, (tx) => work(outbox.in(tx))),
  };
}

test('the waiting, stuck and scheduled messages and the inbox ids of the last release open whole', async () => {
  const raw = await rawClient();
  await Promise.all(['plain', 'in'].map((queue) => raw.declareQueue(queue)));
  const [handled, body] = [[] as unknown[], Buffer.from(range(256))];
  const inbox = [
    { queue: 'in', declare: 'off', inbox: true, concurrency: 1 },
    (n: unknown) => void handled.push(n),
  ] as const;
  const properties = {
    messageId: 'whole',
    correlationId: 'request',
    headers: { bytes: Buffer.from([0, 255]) },
  };
  const old = await bootLastRelease();
  await old.consumers.subscribe(...inbox);
  await old.commit(async (writer) => {
    await writer.send('in', 1, { messageId: 'seen' });
    for (const n of range(3)) await writer.send('later', n, { key: 'a' });
    for (const n of [7, 8])
      await writer.send('plain', n, { at: new Date('2999-01-01T00:00:00Z'), scheduleId: `job ${n}` });
  });
  await until(async () => handled.length === 1 && (await old.outbox.status()).stuck === 1);
  await old.app.close();
  const writer = await bootLastRelease({ relay: false });
  await writer.commit(async (outbox) => {
    await outbox.publish('', 'plain', body, properties);
    await outbox.send('later', 3, { key: 'a' });
  });
  const before = await writer.outbox.status();

  const migrated = await bootOutbox({ outbox: { relay: false } });
  const withNumber = ({ id, ...rest }: { id: string }) => ({ ...rest, id: String(parseInt(id)), retryAt: 0 });
  const after = await migrated.outbox.status();
  expect(after).toMatchObject({ backlog: 5, stuck: 1, scheduled: 2 });
  for (const list of ['stuckMessages', 'scheduledMessages'] as const)
    expect(after[list].map(withNumber)).toEqual(before[list].map(withNumber));
  await raw.declareQueue('later');
  const { outbox, commit, consumers, db } = await bootOutbox();
  await consumers.subscribe(...inbox);
  await outbox.retry(before.stuckMessages[0].id);

  expect(await raw.take('plain')).toMatchObject({ content: body, properties });
  expect(await numbers('later', 4)).toEqual(range(4));
  expect(await commit((current) => current.cancel('job 7'))).toBe(true);
  await db.rows('UPDATE warren.scheduled SET due_at = now()');
  expect(await numbers('plain', 1)).toEqual([8]);
  await raw.send('in', 1, { messageId: 'seen' });
  await raw.send('in', 2, { messageId: 'unseen' });
  await until(() => handled.includes(2));
  expect(handled).toEqual([1, 2]);
});

test.each(['the last release', 'this release'])(
  'with %s leading first, both write one key, and it stays in order through a long run and the handover',
  async (leader) => {
    const raw = await rawClient();
    await raw.declareQueue('q');
    const relay = { batchSize: 20 };
    const boots = [() => bootLastRelease({ relay }), () => bootOutbox({ outbox: { relay } })];
    if (leader === 'this release') boots.reverse();
    const first = await boots[0]!();
    await until(() => first.relayState() === 'leading');
    const second = await boots[1]!();
    const write = (instance: typeof first, from: number) =>
      instance.commit((writer: any) =>
        Promise.all(range(150).map((n) => writer.send('q', from + n, { key: 'a' }))),
      );

    await write(second, 0);
    await write(first, 150);
    await raw.declareQueue('other');
    await first.commit((writer: any) => writer.send('other', 1));
    await until(async () => (await raw.depth('q')) > 50);
    expect(second.relayState()).toBe('standby');
    await first.app.close();
    await write(second, 300);
    await until(async () => (await second.outbox.status()).backlog === 0);

    expect((await drain('q')).map(({ content }) => Number(String(content)))).toEqual(range(450));
  },
);

test("a renamed service reports the last release's messages, sends them on an operator's word, and gives the lease back", async () => {
  const raw = await rawClient();
  await raw.declareQueue('q');
  const writer = await bootLastRelease({ owner: 'old', relay: false });
  await writer.commit((outbox) => outbox.send('q', 1));
  const { url, rows, count } = await testDatabase();
  await rows(`UPDATE warren.outbox SET created_at = created_at - interval '61 seconds'`);
  const run = (...args: string[]) => warren(args, { env: { DATABASE_URL: url } });

  const { monitor } = await bootOutbox({ outbox: { relay: { leaseMs: 2000 } } });
  await until(() => monitor.status().outbox?.unattended);
  const [shown, refused] = await Promise.all([
    run('outbox', 'status'),
    run('outbox', 'adopt', 'old', '--by', 'nobody'),
  ]);
  expect(shown.stdout).toContain('critical: The outbox\'s owner "old" has messages');
  expect(refused).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('broker of "nobody" is not known'),
  });
  expect(await raw.depth('q')).toBe(0);

  expect(await run('outbox', 'adopt', 'old', '--by', 'test')).toMatchObject({ code: 0 });
  expect(await numbers('q', 1)).toEqual([1]);
  await until(async () => (await count('warren.outbox')) === 0 && !monitor.status().outbox?.unattended);
  const returned = await bootLastRelease({ owner: 'old' });
  await until(() => returned.relayState() === 'leading');
});

test('a marker is void once the last release has led, since that may have used another broker', async () => {
  const { rows, count } = await testDatabase();
  const raw = await rawClient();
  await raw.declareQueue('q');
  const upgraded = await bootOutbox({ outbox: { owner: 'old' } });
  await until(() => count('warren.leases WHERE marker IS NOT NULL'));
  await upgraded.app.close();
  const moved = await bootLastRelease({ owner: 'old' }, (await createVhost()).url);
  await until(() => moved.relayState() === 'leading');
  // A clean stop of that release deletes the lease's row, and a crash leaves it.
  await rows('CREATE RULE crash AS ON DELETE TO warren.leases DO INSTEAD NOTHING');
  await moved.app.close();
  await rows(`UPDATE warren.leases SET expires_at = now() - interval '61 seconds'`);
  await (await bootLastRelease({ owner: 'old', relay: false })).commit((outbox) => outbox.send('q', 1));
  await rows(`UPDATE warren.outbox SET created_at = created_at - interval '61 seconds'`);

  const { monitor } = await bootOutbox({ outbox: { relay: { leaseMs: 1000 } } });

  await until(async () => monitor.status().outbox?.unattended ?? (await raw.depth('q')));
  expect([monitor.status().outbox?.unattended, await raw.depth('q')]).toEqual([['old'], 0]);
});

test('boot waits behind a backup, says so, and grants what a hardened database would withhold', async () => {
  const { pool, rows } = await testDatabase();
  await (await bootLastRelease({ relay: false })).app.close();
  await rows('ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC');
  const backup = await pool.connect();
  onTestFinished(() => backup.release(true));
  await backup.query('BEGIN; LOCK warren.sagas IN ACCESS SHARE MODE');

  const booting = bootOutbox();
  await until(() => testLogs().matching('waits for a lock').length);
  await backup.query('COMMIT');
  await booting;

  expect(
    await rows(
      `SELECT bool_and(has_function_privilege('public', oid, 'EXECUTE')) AS may FROM pg_proc
      WHERE pronamespace = 'warren'::regnamespace`,
    ),
  ).toEqual([{ may: true }]);
});

test("on the last release's tables the commands name the migration, and then work beside that release", async () => {
  const old = await bootLastRelease();
  await old.commit((writer) => writer.send('nowhere', 1));
  const [{ id }] = await until(async () => {
    const { stuckMessages } = await old.outbox.status();
    return stuckMessages.length > 0 && stuckMessages;
  });
  const env = { DATABASE_URL: (await testDatabase()).url, RABBITMQ_URL: '' };
  const run = (line: string) => warren(line.split(' '), { env });
  const documented = ['outbox status', `outbox retry ${id}`, `outbox discard ${id}`];

  for (const line of [...documented, 'saga list', 'find 4711']) {
    const { code, stdout, stderr } = await run(line);
    expect([code, stdout + stderr]).toEqual([1, expect.stringContaining('run "warren db migrate"')]);
  }
  for (const line of ['db migrate', ...documented]) expect(await run(line)).toMatchObject({ code: 0 });
  expect(await old.outbox.status()).toMatchObject({ backlog: 0 });
});
