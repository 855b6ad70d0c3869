import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { defineQueue } from 'nestjs-warren';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { QueueRenewer } from '../../../lib/broker/amqplib/queue-renewer.js';
import { type Certificate, makeCertificate, makeTokenIssuer } from '../../support/identities.js';
import {
  bootApp,
  type Broker,
  reservePort,
  startBroker,
  startProxy,
  testLogs,
  until,
} from '../../support/index.js';
import { warren } from '../../support/warren.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';
import { repeatedAfterStall } from '../../support/stalls.js';

const issuer = makeTokenIssuer();
let folder: string;
let broker: Broker;
let tlsHost: string;
let certificates: Record<'authority' | 'billing' | 'nobody', Certificate>;

beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), 'warren-certificates-'));
  const authority = await makeCertificate(folder, 'authority');
  const issue = (name: string) => makeCertificate(folder, name, authority);
  const [server, billing, nobody] = await Promise.all([issue('server'), issue('billing'), issue('nobody')]);
  certificates = { authority, billing, nobody };
  tlsHost = `127.0.0.1:${await reservePort()}`;
  broker = await startBroker({
    log: () => {},
    inMemory: true,
    plugins: ['rabbitmq_auth_mechanism_ssl', 'rabbitmq_auth_backend_oauth2'],
    advancedConfig: issuer.advancedConfig,
    config: [
      `listeners.ssl.1 = ${tlsHost}`,
      `ssl_options.cacertfile = ${authority.certFile}`,
      `ssl_options.certfile = ${server.certFile}`,
      `ssl_options.keyfile = ${server.keyFile}`,
      'ssl_options.verify = verify_peer',
      'ssl_options.fail_if_no_peer_cert = false',
      'ssl_cert_login_from = common_name',
      'auth_mechanisms.1 = PLAIN',
      'auth_mechanisms.2 = EXTERNAL',
      'auth_backends.1 = internal',
      'auth_backends.2 = rabbit_auth_backend_oauth2',
    ],
  });
  await broker.ctl(
    'eval',
    `rabbit_auth_backend_internal:add_user(<<"billing">>, <<"unused">>, <<"test">>),
     rabbit_auth_backend_internal:set_permissions(<<"billing">>, <<"/">>, <<".*">>, <<".*">>, <<".*">>, <<"test">>).`,
  );
});

afterAll(async () => {
  await broker?.close();
  await rm(folder, { recursive: true, force: true });
});

type App = Awaited<ReturnType<typeof watchedApp>>;

async function roundTrip({ consumers, publisher }: App, queue: string, userId?: string) {
  const users: unknown[] = [];
  await consumers.subscribe(queue, (_, ctx) => void users.push(ctx.properties.userId ?? 'unstated'));
  await publisher.send(queue, {}, { userId });
  return until(() => users[0]);
}

describe('TLS', () => {
  test('carries messages, and does so again after a cut', async () => {
    const proxy = await startProxy(`amqps://guest:guest@${tlsHost}`);
    const app = await watchedApp({ url: proxy.url, tls: { ca: certificates.authority.cert } });
    expect(await roundTrip(app, 'before-cut')).toBe('unstated');

    proxy.cut();
    await until(() => app.seen('recovered').length === 2);

    expect(await roundTrip(app, 'after-cut')).toBe('unstated');
    expect(app.seen('connected')[0]?.endpoint).toMatch(/^amqps:/);
  });

  test('carries runs of small and of large messages whole', async () => {
    const { consumers, publisher } = await watchedApp({
      hosts: tlsHost,
      tls: { ca: certificates.authority.cert },
    });
    const sent = Array.from({ length: 1000 }, (_, n) => `${n},`.repeat(n % 200 < 195 ? 30 : 20_000));
    const received: unknown[] = [];
    await consumers.subscribe({ queue: 'mixed', prefetch: 200 }, (text) => void received.push(text));

    await Promise.all(sent.map((text) => publisher.send('mixed', text)));
    await until(() => received.length === sent.length);

    expect(received).toEqual(sent);
  });

  test.each([
    ['an unknown authority', () => true, /self.signed|unable to verify/],
    [
      'another host name',
      () => ({ ca: certificates.authority.cert, servername: 'other.invalid' }),
      /does not match certificate/,
    ],
  ])('a broker certificate for %s fails boot, with the cause', async (_, tls, cause) => {
    const clock = new TestClock(0);
    const boot = errorOf(bootApp({ options: { hosts: tlsHost, tls: tls(), startupTimeoutMs: 2500 }, clock }));
    await until(() => testLogs().matching(cause).length >= 2);

    const error = await clock.hurry(20, boot);

    expect(error).toMatchObject({ code: 'UNREACHABLE', message: expect.stringMatching(cause) });
  });

  test('the warren command signs in with a client certificate, and refuses a key that does not fit it', async () => {
    const { authority, billing, nobody } = certificates;
    const command = [
      'poison',
      'import',
      'certified',
      '--url',
      `amqps://nobody:wrong@${tlsHost}`,
      '--external-auth',
    ];
    const run = (key: string) =>
      warren([...command, '--ca', authority.certFile, '--cert', billing.certFile, '--key', key], {
        input: '{"body":""}',
      });

    expect(await run(billing.keyFile)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('Imported 1 message'),
    });
    expect(await run(nobody.keyFile)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('cannot use the certificate'),
    });
  });

  test('EXTERNAL signs in as the name in the client certificate', async () => {
    const { cert, key } = certificates.billing;
    const tls = { ca: certificates.authority.cert, cert, key };
    const app = await watchedApp({ hosts: tlsHost, tls, credentials: 'external' });

    // The broker refuses any userId but that of the connection.
    expect(await roundTrip(app, 'external', 'billing')).toBe('billing');

    // Keeping a paused queue alive may take a connection of its own, which signs in the same way.
    const renew = vi.spyOn(QueueRenewer.prototype, 'renew');
    await app.consumers.pause('external');
    await until(() => renew.mock.settledResults.some(({ type }) => type === 'fulfilled'));
  });

  test('a client certificate that names no user is refused, and its key is not shown', async () => {
    const { cert, key } = certificates.nobody;
    const tls = { ca: certificates.authority.cert, cert, key: key.toString() };
    const error = await errorOf(bootApp({ options: { hosts: tlsHost, tls, credentials: 'external' } }));

    expect(error).toMatchObject({ code: 'ACCESS_REFUSED' });
    expect(error?.message).toContain('client certificate');
    expect(inspect(error, { depth: 10 })).not.toContain('PRIVATE KEY');
  });

  test('EXTERNAL without a client certificate is refused', async () => {
    const tls = { ca: certificates.authority.cert };
    const error = await errorOf(bootApp({ options: { hosts: tlsHost, tls, credentials: 'external' } }));

    expect(error).toMatchObject({ code: 'ACCESS_REFUSED', message: expect.stringContaining('certificate') });
  });
});

describe('a credentials provider', () => {
  test('keeps the connections open past the end of their first token', repeatedAfterStall(1000), async () => {
    let first: string | undefined;
    let asked = 0;
    const credentials = () =>
      ++asked <= 2
        ? { password: (first ??= issuer.issue(5)), refreshAfterMs: 200 }
        : { password: issuer.issue(3600) };
    const app = await watchedApp({ url: broker.url, credentials });

    const signIn = () =>
      errorOf(bootApp({ options: { url: broker.url, password: first } }).then((one) => one.close()));
    await expect.poll(signIn, { interval: 250 }).toMatchObject({ code: 'ACCESS_REFUSED' });

    expect(await roundTrip(app, 'outlives')).toBe('unstated');
    expect(app.seen('disconnected')).toEqual([]);
    expect(asked).toBe(4);
  });

  test('is asked again after it fails, and the rights of its new token apply at once', async () => {
    const Jobs = defineQueue('rights');
    let answer = () => issuer.issue(3600, ['configure', 'read']);
    const credentials = async () => ({ password: answer(), refreshAfterMs: 100 });
    const { app, publisher, seen } = await watchedApp({ url: broker.url, credentials });
    expect(await errorOf(publisher.send(Jobs, 1))).toMatchObject({ code: 'ACCESS_REFUSED' });

    answer = () => {
      throw new Error('the vault is sealed');
    };
    await until(() => app.logs.matching(/not refreshed.*the vault is sealed/).length > 0);
    answer = () => issuer.issue(3600);

    await expect.poll(() => errorOf(publisher.send(Jobs, 1))).toBeUndefined();
    expect(seen('disconnected')).toEqual([]);
    expect(app.logs.matching('eyJ')).toEqual([]);
  });

  test('that once gives a token which the broker refuses costs no more than a reconnect', async () => {
    let isBroken = false;
    const credentials = () => ({ password: isBroken ? 'no token' : issuer.issue(3600), refreshAfterMs: 100 });
    const app = await watchedApp({ url: broker.url, credentials });

    isBroken = true;
    await until(() => app.seen('recovering').some(({ error }) => error.code === 'ACCESS_REFUSED'));
    isBroken = false;

    await app.whenUp();
    expect(await roundTrip(app, 'refused-token')).toBe('unstated');
  });

  test('may compute a delay that is fractional, past or longer than a timer can be', async () => {
    const delays = [100.5, 100.5, -1, -1];
    let asked = 0;
    const credentials = () => ({ password: issuer.issue(3600), refreshAfterMs: delays[asked++] ?? 2 ** 40 });
    const app = await watchedApp({ url: broker.url, credentials });

    await until(() => asked >= 6);
    await roundTrip(app, 'computed-delay');

    expect(asked).toBe(6);
    expect(app.app.logs.lines('warn')).toEqual([]);
  });

  test('that never answers fails boot by the deadline', async () => {
    const credentials = () => new Promise<never>(() => {});
    const options = { url: broker.url, credentials, connectTimeoutMs: 100, startupTimeoutMs: 500 };

    expect((await errorOf(bootApp({ options, clock: new TestClock() })))?.message).toMatch(
      /credentials provider.*no answer/,
    );
  });
});
