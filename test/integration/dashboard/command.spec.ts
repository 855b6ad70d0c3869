import { get } from 'node:http';
import { Recurring, RecurringJobs } from 'nestjs-warren/recurring';
import { expect, test } from 'vitest';
import { apiClient } from '../../support/dashboard.js';
import { bootDatabaseScreens } from '../../support/database-screens.js';
import { rawClient, sharedBroker, until } from '../../support/index.js';
import { park, parkedJobs } from '../../support/parking.js';
import { startWarren, warren } from '../../support/warren.js';

async function serve(...flags: string[]) {
  const running = await startWarren([
    'dashboard',
    '--management-url',
    sharedBroker().managementUrl!,
    ...flags,
  ]);
  const [, url, token] = /^(.*)\/#token=(.*)$/.exec(await running.waitForLine('#token='))!;
  return { running, url: url!, api: apiClient(url!, { authorization: `Bearer ${token}` }), token };
}

test('it serves a vhost on loopback, read-only, to those who have the token and use a loopback name', async () => {
  await parkedJobs(await rawClient(), ['a', 'b']);
  const { running, url, api, token } = await serve();
  const withHost = (host: string, path: string) =>
    new Promise((resolve, reject) => {
      const headers = { host, authorization: `Bearer ${token}` };
      get(url + path, { headers }, (response) => resolve(response.resume().statusCode)).on('error', reject);
    });

  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/);
  expect(await (await fetch(url)).text()).toContain('src="./app.js"');
  expect((await apiClient(url).get('status')).status).toBe(401);
  expect((await api.get('status', {}, { authorization: 'Bearer guess' })).status).toBe(401);
  expect(await withHost('localhost:9000', '/api/status')).toBe(200);
  expect(await withHost('localhost.other.test', '/api/status')).toBe(403);
  expect(await withHost('other.test', '/')).toBe(403);
  await expect
    .poll(async () => (await api.get('status')).last.connections[0].status.value?.queues)
    .toMatchObject([{ name: 'jobs', parked: 2 }]);
  expect((await api.post('delete', { queue: 'jobs', count: 2 })).last.code).toBe('READ_ONLY');

  const taken = await warren([
    'dashboard',
    '--management-url',
    sharedBroker().managementUrl!,
    '--port',
    new URL(url).port,
  ]);
  expect(taken).toMatchObject({ code: 1, stderr: expect.stringContaining('choose another --port') });
  running.interrupt();
  expect(await running.exited).toMatchObject({ code: 0 });
});

test('with --allow-writes it replays, and logs that', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['a', 'b']);
  const { running, api } = await serve('--allow-writes');

  expect(
    (await api.post('replay', { queue: 'jobs', fingerprints: await api.shown('jobs') })).last.result.count,
  ).toBe(2);

  expect(await raw.depth('jobs')).toBe(2);
  await running.waitForLine('Done (2 in all): 127.0.0.1 asked to replay 2 of the parked messages of "jobs"');
  expect((await api.post('pause', { queue: 'jobs' })).status).toBe(404);
});

test("with --app it replays through the handler's republishExchange", async () => {
  const queue = 'shop.orders.order.created';
  const raw = await rawClient();
  for (const name of [queue, 'failed', 'witness']) await raw.declareQueue(name);
  await raw.declareExchange('again', 'direct');
  await raw.bind('witness', 'again', queue);
  await park(raw, ['a', 'b'], { 'X-Original-Queue': queue }, 'failed');
  const { api } = await serve('--app', 'test/fixtures/cli/app.module.ts', '--allow-writes');

  const [{ fingerprint }] = (await api.get('messages', { queue })).last.result.messages;
  expect((await api.post('edit', { queue, fingerprint, body: '{}' })).last.result.count).toBe(1);
  expect((await api.post('replay', { queue, fingerprints: await api.shown(queue) })).last.result.count).toBe(
    1,
  );

  expect([await raw.depth(queue), await raw.depth('witness')]).toEqual([2, 2]);
});

test('with --database-url it shows the rows and jobs of a stopped app beside the queues, and changes none', async () => {
  class Payouts {
    @Recurring('payouts', { cron: '0 2 29 2 *', timeZone: 'UTC' })
    pay() {}
  }
  const { app, db, close, place } = await bootDatabaseScreens([Payouts]);
  await place('order-1');
  await until(async () => (await app.get(RecurringJobs).status()).length > 0);
  await close();
  const { api } = await serve('--database-url', db.url);
  const checkout = { owner: 'shop', name: 'checkout' };

  await expect
    .poll(async () => (await api.get('status')).last.connections[0])
    .toMatchObject({
      status: { value: { source: 'management' } },
      outbox: { value: [{ owner: 'shop', scheduled: 1 }] },
      recurring: { value: [{ name: 'payouts' }] },
    });
  expect((await api.get('saga-names')).last).toEqual([checkout]);
  const { key, revision } = (await api.get('sagas', { ...checkout, status: 'running' })).last.rows[0];
  expect((await api.post('saga-abort', { ...checkout, key, revision })).last.code).toBe('READ_ONLY');
});
