import { mkdirSync, writeFileSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'amqplib';
import { expect, onTestFinished, test } from 'vitest';
import { privateBroker, rawClient, spawnApp, startProxy, testVhost, until } from '../../support/index.js';

const OWNER = 'test/fixtures/broker-owner.ts';

function emptyFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'warren-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

test('a killed broker comes back on the same port with its data', async () => {
  const broker = await privateBroker();
  const before = await rawClient(broker.url);
  await before.declareQueue('kept', { arguments: { 'x-queue-type': 'quorum' } });
  await before.send('kept', 'hello', { persistent: true });

  await broker.stop();
  await broker.start();
  await broker.kill();
  await expect(rawClient(broker.url)).rejects.toThrow();
  await broker.start();

  expect((await (await rawClient(broker.url)).take('kept')).text).toBe('hello');
  expect(await broker.ctl('list_queues', 'name')).toContain('kept');
}, 300_000);

test('Ctrl-C leaves neither a broker nor its files', async () => {
  const TMPDIR = emptyFolder();
  const owner = await spawnApp(OWNER, { env: { TMPDIR } });
  const { url } = JSON.parse((await owner.waitForLine('started {', 120_000)).slice('started '.length));
  expect(owner.stderr).toMatch(/RabbitMQ \d+\.\d+\.\d+ runs on 127\.0\.0\.1:\d+, from /);
  expect(readdirSync(TMPDIR)).toHaveLength(1);

  owner.kill('SIGINT');

  await expect.poll(() => readdirSync(TMPDIR)).toEqual([]);
  await expect(rawClient(url)).rejects.toThrow('ECONNREFUSED');
});

test.each([
  ['conda', 'install micromamba, mamba or conda'],
  ['podman', 'Use one of: docker, conda, system.'],
])('with WARREN_BROKER=%s and no such source, the launcher says what to do', async (source, remedy) => {
  const nothing = emptyFolder();
  const env = { WARREN_BROKER: source, PATH: nothing, XDG_CACHE_HOME: nothing, RABBITMQ_URL: undefined };
  const owner = await spawnApp(OWNER, { env });

  expect((await owner.exited).code).toBe(1);
  expect(owner.stderr).toContain(remedy);
});

/** A cache whose conda package has its start script and no Erlang, as after a careless clean-up. */
function brokenCache() {
  const cache = emptyFolder();
  const scripts = join(cache, 'nestjs-warren/rabbitmq-4.2/lib/rabbitmq/sbin');
  mkdirSync(scripts, { recursive: true });
  writeFileSync(join(scripts, 'rabbitmq-server'), '');
  return cache;
}

test('a source that fails to start says why', async () => {
  const XDG_CACHE_HOME = brokenCache();
  const env = { WARREN_BROKER: 'conda', WARREN_BROKER_VERSION: '4.2', PATH: XDG_CACHE_HOME, XDG_CACHE_HOME };
  const owner = await spawnApp(OWNER, { env });

  expect((await owner.exited).code).toBe(1);
  expect(owner.stderr).toContain(
    'The server from conda-forge did not start: The program epmd was not found in',
  );
  expect(owner.stderr).toContain('No RabbitMQ can be started here');
});

test('the test proxy holds, cuts and refuses connections', async () => {
  const [proxy, direct] = [await startProxy(), await rawClient()];
  const client = await rawClient(proxy.url);
  await client.declareQueue('jobs');

  proxy.stall();
  const held = client.send('jobs', 'held');
  await direct.send('jobs', 'direct');
  await proxy.resume();
  await held;
  expect((await direct.takeMany('jobs', 2)).map((message) => message.text)).toEqual(['direct', 'held']);
  expect(proxy.openSockets).toBe(1);

  proxy.refuse();
  await expect(client.depth('jobs')).rejects.toThrow();
  await expect(rawClient(proxy.url)).rejects.toThrow('ECONNREFUSED');

  await proxy.resume();
  await (await rawClient(proxy.url)).connection.close();
  await until(() => proxy.openSockets === 0);

  proxy.stall();
  const impatient = { noDelay: true, signal: AbortSignal.timeout(200) };
  await expect(connect(proxy.url, impatient)).rejects.toThrow();
  await until(() => proxy.openSockets === 0);
});

test("a test's vhost takes users and policies of its own", async () => {
  const [vhost, raw] = [await testVhost(), await rawClient()];
  expect(await raw.queueExists('full')).toBe(false);
  await vhost.setPolicy('full', '^full$', { 'max-length': 0, overflow: 'reject-publish' });
  await raw.declareQueue('full');
  const reader = await rawClient((await vhost.addUser({ configure: '' })).url);

  await expect(raw.send('full', 'x')).rejects.toThrow('nack');
  await expect(reader.declareQueue('other')).rejects.toThrow('ACCESS_REFUSED');
  expect(await vhost.queues()).toMatchObject([{ name: 'full', type: 'classic', durable: true }]);
});
