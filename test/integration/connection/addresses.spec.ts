import { randomUUID } from 'node:crypto';
import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import {
  bootApp,
  createVhost,
  rawClient,
  sharedBroker,
  startProxy,
  testLogs,
  testVhost,
  until,
} from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

const brokerHost = () => new URL(sharedBroker().url).host;

/** `connected`, or the code and message that boot fails with. */
async function boot({ clock, ...options }: NonNullable<Parameters<typeof watchedApp>[0]>) {
  const error = await errorOf(bootApp({ options, clock }).then((app) => app.close()));
  return error ? `${error.code}: ${inspect(error, { depth: 10 })}` : 'connected';
}

describe('passwords', () => {
  test('any password works percent-encoded in a URL, and as it is in the password option', async () => {
    const vhost = await testVhost();
    const password = `p@:/?#%41&=+,[] "\\ pässwörd 密码 🔑`;
    const { username, url } = await vhost.addUser({ password });

    expect(await boot({ url })).toBe('connected');
    expect(await boot({ hosts: brokerHost(), username, password, vhost: vhost.name })).toBe('connected');
    expect(await boot({ url: vhost.url, username, password })).toBe('connected');
  });

  test('an unescaped password works where the URL has only one reading', async () => {
    const vhost = await testVhost();
    const { username, password } = await vhost.addUser({ password: 'p@ss:w,o&r=d+ ü密' });

    expect(await boot({ url: `amqp://${username}:${password}@${brokerHost()}/${vhost.path}` })).toBe(
      'connected',
    );
  });

  test.each(['hunter/2', '22/hunter', 'hunter?2', 'hunter#2', 'hunter%2'])(
    'the unescaped password %s is refused with the remedy, and is not shown',
    async (password) => {
      const result = await boot({ url: `amqp://someone:${password}@${brokerHost()}` });

      expect(result).toMatch(/^CONFIG: .*percent-encode/s);
      expect([result, ...testLogs().lines()].join()).not.toContain('hunter');
    },
  );
});

describe('vhosts', () => {
  test('every usual spelling of the default vhost reaches it', async () => {
    for (const path of ['', '/', '//', '/%2F', '/%2f', '/?heartbeat=20']) {
      expect(await boot({ url: sharedBroker().url + path })).toBe('connected');
    }
    for (const vhost of [undefined, '', '/'])
      expect(await boot({ hosts: brokerHost(), vhost })).toBe('connected');

    const opened = testLogs().matching('connection to');
    expect(opened.filter((line) => line.includes(`${brokerHost()}/%2F is open`))).toHaveLength(18);
  });

  test('a name with slashes, spaces and accents works escaped, unescaped and as a field', async () => {
    const { name, url } = await createVhost(`/shop/tést ${randomUUID()}`);

    expect(await boot({ url })).toBe('connected');
    expect(await boot({ url: `${sharedBroker().url}/${name}` })).toBe('connected');
    expect(await boot({ hosts: [brokerHost()], vhost: name })).toBe('connected');
  });

  test('a percent sign in the vhost option is taken as it is', async () => {
    const { name } = await createVhost(`100%25-${randomUUID()}`);

    expect(await boot({ hosts: brokerHost(), vhost: name })).toBe('connected');
  });

  test('a spelling that names no vhost is refused with the name that was tried', async () => {
    const { name, url } = await testVhost();

    expect(await boot({ url: `${url}/` })).toMatch(new RegExp(`^ACCESS_REFUSED: .*vhost "${name}/"`));
    expect(await boot({ hosts: brokerHost(), vhost: '%2F' })).toMatch(/^ACCESS_REFUSED: .*vhost "%2F"/);
  });
});

describe('URL parameters', () => {
  test("RabbitMQ's spellings and amqplib's work, in a string and in a URL object", async () => {
    const { url } = await testVhost();
    const query = 'frame_max=16384&channel_max=50&connection_timeout=20000&locale=en_US&auth_mechanism=plain';

    expect(await boot({ url: `${url}?${query}` })).toBe('connected');
    expect(await boot({ url: `${url}?frameMax=0&channelMax=0&heartbeat=0&connection_timeout=0` })).toBe(
      'connected',
    );
    expect(await boot({ url: new URL(`${url}?${query}`) as never })).toBe('connected');
    expect(await boot({ url: [new URL(url) as never, url] })).toBe('connected');
  });

  test('connection_timeout bounds the handshake with its host', async () => {
    const [silent, good] = [await startProxy(), await startProxy()];
    silent.stall();

    expect(
      await boot({ url: [`${silent.url}?connection_timeout=100`, good.url], connectTimeoutMs: 600_000 }),
    ).toBe('connected');
  });

  test.each([
    ['cacertfile=ca.pem', 'tls.ca'],
    ['password=hunter2', 'tls.passphrase'],
    ['auth_mechanism=external', "credentials: 'external'"],
    ['frame_max=12', 'from 8192'],
    ['colour=red', 'it takes only heartbeat'],
  ])('%s fails the boot, and the error says %s', async (query, remedy) => {
    const result = await boot({ url: `${sharedBroker().url}?${query}` });

    expect(result).toMatch(/^CONFIG/);
    expect(result).toContain(remedy);
    expect(result).not.toContain('hunter');
  });
});

describe('several hosts', () => {
  test('boot passes over a host that refuses and one that is silent', async () => {
    const [closed, silent, good] = [await startProxy(), await startProxy(), await startProxy()];
    closed.refuse();
    silent.stall();
    const url = [closed.url, silent.url, `${good.url}?connection_timeout=60000`];

    await bootApp({ options: { url, connectTimeoutMs: 500 } });

    expect(good.openSockets).toBe(2);
    await expect.poll(() => silent.openSockets).toBe(0);
  });

  test('work moves to the next host when one dies, and back when that one does', async () => {
    const [first, second] = [await startProxy(), await startProxy()];
    const { consumers, publisher } = await watchedApp({ url: `${first.url},${second.url}` });
    const handled = new Set<number>();
    await consumers.subscribe('jobs', (job: number) => void handled.add(job));
    expect([first.openSockets, second.openSockets]).toEqual([2, 0]);

    first.refuse();
    await publisher.send('jobs', 1);
    await until(() => handled.has(1));
    expect(second.openSockets).toBe(2);

    await first.resume();
    second.refuse();
    await publisher.send('jobs', 2);
    await until(() => handled.has(2));
    expect(first.openSockets).toBe(2);
    const raw = await rawClient();
    await expect.poll(() => raw.consumerCount('jobs')).toBe(1);
  });

  test('when none answers, the error names each', async () => {
    const proxies = [await startProxy(), await startProxy()];
    for (const proxy of proxies) proxy.refuse();
    const hosts = proxies.map(({ port }) => `127.0.0.1:${port}`);

    const result = await boot({ hosts, startupTimeoutMs: 1000, clock: new TestClock() });

    expect(result).toMatch(new RegExp(`^UNREACHABLE: .*${hosts[0]}.*${hosts[1]}`));
  });
});
