import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { Parser } from '@asyncapi/parser';
import { Publisher, RpcClient } from 'nestjs-warren';
import { expect, onTestFinished, test } from 'vitest';
import { bundleApp } from '../../support/bundle-app.js';
import { Emails, GetCategory, options, OrderCreated, Shop } from '../../fixtures/cli/shop.js';
import { bootApp, management, rawClient, testVhost } from '../../support/index.js';
import { warren, warrenProcess } from '../../support/warren.js';

const APP = 'test/fixtures/cli/app.module.ts';
const offline = (...args: string[]) =>
  warren(['topology', APP, ...args], { env: { RABBITMQ_URL: undefined } });
const statuses = (result: { json(): any }) =>
  Object.fromEntries(result.json().findings.map(({ name, status }: any) => [name, status]));

test("the table is printed without connecting, and without the app's constructors, factories and hooks", async () => {
  let connections = 0;
  const server = createServer((socket) => (connections++, socket.destroy())).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const env = { RABBITMQ_URL: `amqp://127.0.0.1:${(server.address() as AddressInfo).port}` };

  const { code, stdout, stderr } = await warrenProcess(
    ['topology', await bundleApp('test/fixtures/cli/noisy.module.ts')],
    env,
  );

  expect({ code, connections, stderr }).toEqual({
    code: 0,
    connections: 0,
    stderr: 'the app prints as it loads\n',
  });
  expect(stdout).toMatch(/^queue +emails +at start +Shop\.send +quorum, .*x-max-length=100$/m);
  expect(stdout).toMatch(/^queue +emails\.wait\.50 +on failure/m);
  expect(stdout).toMatch(/^queue +archive +at start +RabbitModule\.forFeature/m);
  expect(stdout).toMatch(/^binding +orders -> \(temporary, for Shop\.watch\) +per instance/m);
});

test('the Mermaid diagram shows the way from exchange to handler, wait queue and poison queue', async () => {
  const { stdout } = await offline('--format', 'mermaid');
  const id = (label: string) =>
    /n\d+/.exec(stdout.split('\n').find((line) => line.includes(`"${label}"`))!)![0];
  const queue = id('shop.orders.order.created');

  expect(stdout).toMatch(/^flowchart LR\n/);
  expect(stdout).toContain(`${id('orders')} -->|"order.created"| ${queue}\n`);
  expect(stdout).toContain(`${queue} ==> ${id('Shop.bill')}\n`);
  expect(stdout).toContain(`${queue} <-.->|"retry"| ${id('shop.orders.order.created.wait.100')}\n`);
  expect(stdout).toContain(`${queue} -.->|"poison"| ${id('failed')}\n`);
  expect(stdout).toContain('|"order.#35;"|');
});

test("the broker imports the definitions, and the app then retries and parks with declare: 'off'", async () => {
  const vhost = await testVhost();
  const printed = await offline('--format', 'definitions', '--vhost', vhost.name);
  await management('POST', 'definitions', printed.json());
  const { url } = await vhost.addUser({ configure: '^amq\\.gen' });

  const app = await bootApp({ providers: [Shop], options: { ...options, url, declare: 'off' } });
  await app.get(Publisher).send(Emails, { to: 'a@example.com', urgency: 0 });
  await app.get(Publisher).emit(OrderCreated, { total: 1 });

  const raw = await rawClient();
  for (const queue of ['emails.poison', 'failed'])
    expect((await raw.take(queue)).headers['X-Poison-Reason']).toBe('attempts-exhausted');
  expect(app.get(Shop).attempts.sort()).toEqual(['bill 1', 'bill 2', 'bill 3', 'send 1', 'send 2', 'send 3']);
  expect(await app.get(RpcClient).call(GetCategory, 'tea')).toEqual({ name: 'tea', children: [] });

  const check = await warren(['topology', APP, '--check', '--json']);
  expect([check.code, new Set(Object.values(statuses(check)))]).toEqual([0, new Set(['ok'])]);
  const unable = await warren(['topology', APP, '--check', '--json', '--url', url]);
  expect([unable.code, statuses(unable).emails]).toEqual([1, 'unverified']);
});

test('the official parser accepts the AsyncAPI document, which has the payload schemas', async () => {
  const { stdout, stderr } = await offline('--format', 'asyncapi', '--api-version', '2.5.0');

  const { document, diagnostics } = await new Parser().parse(stdout);

  expect(diagnostics.filter(({ severity }) => Number(severity) <= 1)).toEqual([]);
  expect(document!.info().version()).toBe('2.5.0');
  const operation = (id: string) => document!.operations().get(id)!;
  const payloadOf = (holder: any) => holder.messages().all()[0].payload().json();
  expect(payloadOf(operation('Shop.send'))).toMatchObject({
    required: ['to'],
    properties: {
      to: { type: 'string', format: 'email' },
      urgency: { enum: [0, 1] },
      tags: { type: 'array', items: { type: 'string' } },
      attachments: { type: 'array', items: { properties: { bytes: { type: 'integer', minimum: 1 } } } },
    },
  });
  expect(payloadOf(operation('Shop.bill'))).toMatchObject({ properties: { total: { type: 'number' } } });
  expect(operation('Shop.bill').channels().all()[0]!.address()).toBe('order.created');
  const reply = payloadOf(operation('Shop.category').reply());
  expect(reply.properties.children.items.properties.name.type).toBe('string');
  expect(stderr).toContain('hand-made offers no Standard JSON Schema');
});

test('--check passes on an empty broker and fails on a conflict, and creates nothing', async () => {
  const vhost = await testVhost();
  const raw = await rawClient();

  const empty = await warren(['topology', APP, '--check']);
  await raw.declareQueue('emails', { arguments: { 'x-max-length': 5 } });
  await raw.declareQueue('archive', { arguments: { 'x-max-length': 5 } });
  await raw.declareExchange('orders', 'fanout');
  const clashing = await warren(['topology', APP, '--check', '--json']);

  expect(empty).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Bindings cannot be verified over AMQP'),
  });
  expect(clashing.code).toBe(3);
  expect(statuses(clashing)).toMatchObject({
    emails: 'conflict',
    orders: 'conflict',
    archive: 'ok',
    audit: 'missing',
  });
  expect((await vhost.queues()).map(({ name }) => name).sort()).toEqual(['archive', 'emails']);
  const exchanges = await management<{ name: string }[]>('GET', `exchanges/${vhost.path}`);
  expect(exchanges.map(({ name }) => name).filter((name) => /^(?!amq\.)./.test(name))).toEqual(['orders']);
});

test('what a named connection needs and does not create is a conflict when it is missing', async () => {
  const choice = ['--export', 'FactoryModule', '--connection', 'second', '--run-factories'];

  const result = await warren(['topology', APP, ...choice, '--check', '--json']);

  const withoutFactories = await offline('--export', 'FactoryModule');

  expect(withoutFactories.stderr).toContain('The handlers of Made are left out');
  expect(result.code).toBe(3);
  expect(statuses(result)).toMatchObject({ made: 'conflict', graveyard: 'conflict' });
});

test('an app that would not boot, and a file that is no module, are errors that say why', async () => {
  const broken = await offline('--export', 'BrokenModule');
  const noModule = await warrenProcess(['topology', await bundleApp('test/fixtures/cli/shop.ts')], {
    RABBITMQ_URL: undefined,
  });

  expect(broken).toMatchObject({ code: 1, stderr: expect.stringContaining('did you mean serviceName?') });
  expect(noModule).toMatchObject({ code: 2, stderr: expect.stringContaining('exports no Nest module') });
});
