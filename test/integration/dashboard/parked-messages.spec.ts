import { Consumers, RabbitAdmin } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootDashboard, parkForApp } from '../../support/dashboard.js';
import { rawClient, startProxy, testVhost, until } from '../../support/index.js';
import { drainIds, numbered, park, UNLIMITED_QUORUM } from '../../support/parking.js';

const queue = 'jobs';

test('it groups by cause, and exports, replays and deletes only what was chosen', async () => {
  const raw = await parkForApp(['down1', 'down2', 'down3']);
  for (const id of [17, 4711]) await park(raw, [`order${id}`], { 'X-Poison-Error': `order ${id} not found` });
  const { api, handled, logs } = await bootDashboard();

  const [down, orders] = (await api.get('causes', { queue })).last.result.causes;
  expect([down.count, orders.count]).toEqual([3, 2]);
  const { events } = await api.get('export', { queue, cause: orders.id });
  const lines = events
    .filter(({ type }) => type === 'line')
    .map(({ line }) => JSON.parse(line).properties.messageId);
  expect(lines).toEqual(['order17', 'order4711']);
  expect((await api.post('replay', { queue, fingerprints: orders.fingerprints })).last.result.count).toBe(2);
  expect(
    (await api.post('delete', { queue, fingerprints: down.fingerprints.slice(0, 2) })).last.result.count,
  ).toBe(2);

  await expect.poll(() => handled).toEqual([{ id: 'order17' }, { id: 'order4711' }]);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['down3']);
  expect(logs.matching(/Done \(2 in all\): 127.0.0.1 asked to (export|replay|delete) /)).toHaveLength(3);
});

test.each(['delete', 'replay'])(
  'a %s takes the messages that were shown, and none that came since',
  async (verb) => {
    const same = { 'X-Discarded-Time': '2026-01-01T00:00:00.000Z' };
    const raw = await parkForApp(['gone', 'seen']);
    await park(raw, ['twin'], { ...same, tenant: 'a' });
    const [first, second] = [await bootDashboard(), await bootDashboard()];
    const [{ fingerprints }] = (await first.api.get('causes', { queue })).last.result.causes;

    await first.api.post('delete', { queue, fingerprints: fingerprints.slice(0, 1) });
    await park(raw, ['later']);
    await park(raw, ['twin'], { ...same, tenant: 'a' });
    const { last } = await second.api.post(verb, { queue, fingerprints });

    expect(last.result.count).toBe(2);
    expect(await drainIds(raw, 'jobs.poison')).toEqual(['later', 'twin']);
  },
);

test('messages that differ only in a header are told apart', async () => {
  const raw = await parkForApp([]);
  for (const tenant of ['a', 'b'])
    await raw.send('jobs.poison', {}, { headers: { tenant, z: { y: 1, x: 2 } } });
  const { api } = await bootDashboard();

  await api.post('delete', { queue, fingerprints: (await api.shown(queue)).slice(1) });

  expect((await raw.take('jobs.poison')).properties.headers).toMatchObject({ tenant: 'a' });
  expect(await raw.depth('jobs.poison')).toBe(0);
});

test('polling never reads a poison queue, and other queues are out of reach', async () => {
  const raw = await parkForApp(['a']);
  await raw.declareQueue('theirs');
  await raw.declareQueue('theirs.poison', { arguments: UNLIMITED_QUORUM });
  await park(raw, ['b'], { 'X-Original-Queue': 'theirs' }, 'theirs.poison');
  const { api } = await bootDashboard();

  expect((await api.get('status')).last.connections[0].status.value.queues).toMatchObject([
    { name: queue, parked: 1 },
  ]);
  expect((await api.get('messages', { queue: 'theirs' })).status).toBe(404);
  expect((await api.post('delete', { queue: 'theirs', fingerprints: ['a'] })).status).toBe(404);
  expect((await api.get('messages', { queue, poisonQueue: 'theirs.poison' })).status).toBe(400);

  expect((await raw.take('jobs.poison')).fields.redelivered).toBe(false);
  expect((await raw.take('theirs.poison')).fields.redelivered).toBe(false);
});

test('a write with no fingerprints, or with a filter in their place, deletes nothing', async () => {
  const raw = await parkForApp(['a']);
  const { api, url } = await bootDashboard();

  for (const input of [
    { queue },
    { queue, count: 1 },
    { queue, fingerprints: [] },
    { queue, fingerprints: null },
    { queue, fingerprints: ['a'], cause: 'b' },
    [],
  ])
    expect((await api.post('delete', input)).status).toBe(400);
  expect((await api.post('delete', { queue, fingerprints: [] })).last.message).toMatch(
    /^The request is not valid: fingerprints/,
  );
  const post = (body: string) =>
    fetch(`${url}/api/delete`, { method: 'POST', headers: { 'x-warren-request': '1' }, body });
  expect((await post('{')).status).toBe(400);
  expect((await post(' '.repeat(2 ** 20 + 1))).status).toBe(413);

  expect(await raw.depth('jobs.poison')).toBe(1);
});

test('secrets are masked unless asked for, which is logged, and a 10 MB body is cut', async () => {
  const raw = await parkForApp([]);
  await raw.send('jobs.poison', 'x'.repeat(10_000_000), { headers: { authorization: 'Bearer s3cret' } });
  const { api, logs } = await bootDashboard();

  const listed = (await api.get('messages', { queue })).last.result;
  expect(JSON.stringify(listed)).not.toContain('s3cret');
  expect(listed.messages[0]).toMatchObject({
    bodyBytes: 10_000_000,
    isTruncated: true,
    body: 'x'.repeat(4096),
  });
  const { fingerprint } = listed.messages[0];
  const shown = (await api.get('message', { queue, fingerprint, reveal: true })).last.result;

  expect(shown.properties.headers.authorization).toBe('Bearer s3cret');
  expect(shown.body).toHaveLength(256 * 1024);
  expect(logs.matching('asked to see the secrets')).not.toEqual([]);
});

test.each(['is stopped by a second operator', 'loses its client', 'meets a shutdown'])(
  'a replay that %s ends, and loses nothing',
  async (ending) => {
    const ids = numbered(200);
    const raw = await parkForApp(ids);
    const { api, close, logs } = await bootDashboard();
    await api.post('pause', { queue });
    const fingerprints = await api.shown(queue);
    const client = new AbortController();
    const replay = await api.start(
      'POST',
      'replay',
      { queue, fingerprints, ratePerSecond: 2 },
      { signal: client.signal },
    );
    await until(async () => (await raw.depth(queue)) > 0);

    expect((await api.post('delete', { queue, fingerprints })).last).toMatchObject({
      code: 'BUSY',
      message: expect.stringContaining('replay'),
    });
    if (ending === 'loses its client') client.abort();
    else if (ending === 'meets a shutdown') await close();
    else {
      const [running] = (await api.get('status')).last.running;
      await api.post('stop', { id: running.id });
      expect(await replay.text()).toMatch(/"ABORTED".*stopped by 127.0.0.1 \(\d+ replayed/);
    }

    await until(() => logs.matching(/Not completed: .* asked to replay/).length > 0);
    const replayed = await drainIds(raw, queue);
    expect(replayed.length).toBeLessThan(200);
    expect([...replayed, ...(await drainIds(raw, 'jobs.poison'))]).toEqual(ids);
  },
);

test('two operators who read at once both see every message', async () => {
  await parkForApp(numbered(50));
  const { api } = await bootDashboard();

  const replies = await Promise.all([api.get('causes', { queue }), api.get('causes', { queue })]);

  expect(replies.map(({ last }) => last.result.count)).toEqual([50, 50]);
});

test('while the broker is away the status says so, and afterwards it recovers', async () => {
  const proxy = await startProxy();
  const { api } = await bootDashboard({
    options: { url: proxy.url, recovery: { initialMs: 20, maxMs: 100 } },
  });
  const connection = async () => (await api.get('status')).last.connections[0];

  proxy.refuse();
  await expect
    .poll(connection)
    .toMatchObject({ status: { error: expect.any(String) }, consumers: [{ state: 'down' }] });
  expect((await api.get('causes', { queue })).status).toBe(503);
  await proxy.resume();

  await expect
    .poll(connection)
    .toMatchObject({ status: { value: { queues: [{ name: queue }] } }, consumers: [{ state: 'consuming' }] });
});

test("a stream's parked message is a problem, and is found and replayed as any other", async () => {
  const [{ app, api }, raw] = [await bootDashboard({ queues: [] }), await rawClient()];
  await app.get(RabbitAdmin).declareQueue('log', { type: 'stream' });
  let attempts = 0;
  const failOnce = async () => {
    if (++attempts === 1) throw new Error('down');
  };
  await app.get(Consumers).subscribe({ queue: 'log', offset: 'first', retry: { maxAttempts: 1 } }, failOnce);
  await raw.send('log', { order: 4711 });
  const status = async () => (await api.get('status')).last.connections[0].status.value;

  await expect
    .poll(status)
    .toMatchObject({ queues: [{ name: 'log', parked: 1 }], findings: [{ kind: 'parked' }] });
  const { events, last } = await api.get('find', { text: '4711' });
  const [hit] = [...events.flatMap(({ partial }) => partial?.hits ?? []), ...last.result.hits];
  await api.post('replay', { queue: hit.queue, fingerprints: [hit.message.fingerprint] });

  await expect.poll(() => attempts).toBe(2);
});

test('the overview reads ages unasked, so that counts nothing against a delivery limit', async () => {
  const raw = await parkForApp(['a']);
  await (await testVhost()).setPolicy('strict', 'poison$', { 'delivery-limit': 1 });
  const { api } = await bootDashboard();

  expect((await api.get('ages', { queue })).last.result).toEqual({
    oldest: expect.any(String),
    newest: expect.any(String),
  });

  expect((await raw.take('jobs.poison')).fields.redelivered).toBe(false);
});

test('a name that looks like a secret stays whole, since the page acts on it', async () => {
  const { api } = await bootDashboard({ queues: ['tokens:refresh'] });

  const [{ consumers }] = (await api.get('status')).last.connections;

  expect(consumers).toMatchObject([{ queue: 'tokens:refresh', handlers: ['tokens:refresh'] }]);
});
