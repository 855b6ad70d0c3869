import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, test } from 'vitest';
import { ago, testDatabase } from '../../support/database.js';
import { rawClient, startProxy, testVhost, until } from '../../support/index.js';
import { management, sharedBroker } from '../../support/management.js';
import { bootOutbox, drain } from '../../support/outbox-app.js';
import { startMetrics } from '../../support/telemetry.js';
import { createVhost } from '../../support/vhost.js';
import { warren } from '../../support/warren.js';

const relay = { leaseMs: 1000 };

/** An instance of the owner `old` that only writes, and has recorded its broker. */
async function bootWriter(url?: string) {
  const writer = await bootOutbox({ options: url ? { url } : {}, outbox: { owner: 'old', relay: false } });
  await until(() => writer.db.count('warren.leases WHERE marker IS NOT NULL'));
  return writer;
}

async function letAMinutePass() {
  const db = await testDatabase();
  await db.rows(`UPDATE warren.leases SET ${ago('expires_at', 61)} WHERE owner = 'old'`);
  await db.rows(`UPDATE warren.outbox SET ${ago('created_at', 61)}`);
}

test("a relay on another address of the broker sends an absent owner's messages, and gives way when it returns in mid-stream", async () => {
  const raw = await rawClient();
  await raw.declareQueue('q');
  const writer = await bootWriter((await startProxy()).url);
  let [written, isWriting] = [0, true];
  const writing = (async () => {
    for (; isWriting; written++)
      await writer
        .commit((outbox) => outbox.send('q', written, { key: 'a' }))
        .then(() => writer.db.rows('SELECT pg_sleep(0.02)'));
  })();
  try {
    await letAMinutePass();
    const { app } = await bootOutbox({ outbox: { relay } });
    await until(() => raw.depth('q'));
    await expect.poll(() => writer.outbox.status()).toMatchObject({ adoptedBy: 'test', problem: null });

    const returned = await bootOutbox({ outbox: { owner: 'old' } });
    await until(() => returned.relayState() === 'leading');
    expect(await writer.outbox.status()).toMatchObject({ adoptedBy: null });
    expect(app.logs.matching('sends its messages')).toHaveLength(1);
  } finally {
    isWriting = false;
    await writing;
  }
  await until(async () => (await writer.outbox.status()).backlog === 0);

  const arrived = (await drain('q')).map(({ content }) => Number(String(content)));
  expect([...new Set(arrived)]).toEqual(Array.from({ length: written }, (_, n) => n));
});

test("a virtual host with a copy of the owner's definitions gets none of its messages, and every status names the problem", async () => {
  const [vhost, copy] = [await testVhost(), await createVhost()];
  await (await rawClient()).declareQueue('q');
  const writer = await bootWriter();
  await writer.commit((outbox) => outbox.send('q', 1));
  await writer.app.close();
  await management('POST', `definitions/${copy.path}`, await management('GET', `definitions/${vhost.path}`));
  expect((await copy.queues()).map(({ name }) => name)).toEqual(['q']);
  await letAMinutePass();
  const { meterProvider, sum } = await startMetrics();

  const { app, monitor, outbox, db } = await bootOutbox({
    options: { url: copy.url },
    outbox: { relay },
    imports: [RabbitTelemetryModule.forRoot({ meterProvider })],
  });
  await until(() => monitor.status().outbox?.unattended);
  const status = await warren([
    'status',
    '--url',
    copy.url,
    '--management-url',
    sharedBroker().managementUrl!,
    '--database-url',
    db.url,
  ]);

  const problem = expect.stringContaining('owner "old" has messages that have been due for over a minute');
  expect(monitor.status()).toMatchObject({ status: 'up', outbox: { unattended: ['old'] } });
  expect((await outbox.status()).unattended).toMatchObject([{ owner: 'old', backlog: 1, problem }]);
  expect(app.logs.lines('warn')).toEqual([problem]);
  expect(await sum('warren_outbox_unattended')).toBe(1);
  expect(status).toMatchObject({ code: 4, stdout: problem });
  expect(status.stdout).not.toMatch(/amq\.gen|Nothing needs a person/);
});

test('an account that may create no marker sends its own messages, and withdraws the marker of its former broker', async () => {
  const writer = await bootWriter((await createVhost()).url);
  const raw = await rawClient();
  await raw.declareQueue('q');
  const { url } = await (await testVhost()).addUser({ configure: '^q$' });

  const { commit, app } = await bootOutbox({ options: { url }, outbox: { owner: 'old' } });
  await commit((outbox) => outbox.send('q', 1));

  expect(String((await raw.take('q')).content)).toBe('1');
  await expect.poll(() => writer.db.count('warren.leases WHERE marker IS NOT NULL')).toBe(0);
  expect(app.logs.lines('error')).toEqual([]);
});
