import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { testDatabase } from '../../support/database.js';
import { rawClient, spawnApp, startProxy, testVhost } from '../../support/index.js';

const order = (id: string, sku = 'hay') =>
  JSON.stringify({ id, email: 'a@example.com', items: [{ sku, quantity: 1 }] });

function fileWith(content: string | Buffer) {
  const folder = mkdtempSync(join(tmpdir(), 'warren-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'orders.jsonl'), content);
  return join(folder, 'orders.jsonl');
}

async function startShop(args: string[], env: object) {
  const { url } = await testDatabase();
  return spawnApp('sample/main.ts', { args, env: { DATABASE_URL: url, ...env }, bundle: true });
}

async function runShop(args: string[] = [], env = {}) {
  const shop = await startShop(args, env);
  const { code } = await shop.exited;
  return {
    code,
    stderr: shop.stderr,
    report: shop.lines().filter((line) => /^(Line |  \w|\d+ confirmed)/.test(line)),
  };
}

async function serveShop(file: string, env = {}) {
  const shop = await startShop(['--serve', '--port', '0', file], env);
  return { shop, base: /http:\S+/.exec(await shop.waitForLine('Serving'))![0] };
}

test('the shop confirms its orders, compensates a declined and an unpaid one, retries one email and parks another', async () => {
  const { code, report } = await runShop();

  expect(report).toMatchInlineSnapshot(`
    [
      "Line 1, order A-1001: confirmed",
      "  placed for $22.00",
      "  the warehouse reserved its stock",
      "  billing received $22.00",
      "  confirmed",
      "  email sent to orders@example.com",
      "Line 2, order A-1002: confirmed",
      "  placed for $149.00",
      "  the warehouse reserved its stock",
      "  billing received $149.00",
      "  confirmed",
      "  email attempt 1 failed; next in 200 ms",
      "  email sent to office@greylist.example",
      "Line 3, order A-1003: refused",
      "  Not sent to queue "shop.pricing": the payload is invalid: items.0.quantity: Too small: expected number to be >=1",
      "Line 4, order A-1004: confirmed",
      "  placed for $11.97",
      "  the warehouse reserved its stock",
      "  billing received $11.97",
      "  confirmed",
      "  email attempt 1 failed; next in 200 ms",
      "  email attempt 2 failed; next in 500 ms",
      "  email parked in shop.emails.poison after attempt 3: no mail server for nowhere.invalid",
      "Line 5, order A-1005: confirmed",
      "  placed for $24.00",
      "  the warehouse reserved its stock",
      "  billing received $24.00",
      "  confirmed",
      "  email sent to garden@example.net",
      "Line 6, order A-1006: cancelled",
      "  placed for $298.00",
      "  the warehouse reserved its stock",
      "  cancelled: the card was declined, since its limit is $250.00",
      "  the warehouse released its stock",
      "Line 7, order A-1007: cancelled",
      "  placed for $25.00",
      "  the warehouse reserved its stock",
      "  cancelled: no transfer came within 2 s",
      "  the warehouse released its stock",
      "4 confirmed, 2 cancelled, 1 refused, 0 unfinished",
    ]
  `);
  expect(code).toBe(0);
  const raw = await rawClient();
  expect((await raw.take('shop.emails.poison')).json()).toMatchObject({ id: 'A-1004' });
  expect(await raw.depth('shop.emails.poison')).toBe(0);
  const { rows } = await testDatabase();
  const paid = ['A-1001', 'A-1002', 'A-1004', 'A-1005'].map((id) => ({ id }));
  expect(await rows('SELECT order_id AS id FROM shop_payments ORDER BY 1')).toEqual(paid);
  expect(await rows('SELECT DISTINCT order_id AS id FROM shop_reservations ORDER BY 1')).toEqual(paid);
});

test('a bad line is reported with its number, and the rest go on', async () => {
  const lines = ['{"id":', '', '42', order('B-1'), order('B-1'), order('B-2', 'lettuce'), '{}', order('B-3')];
  const { code, report } = await runShop([fileWith(lines.join('\n'))]);

  expect(report.filter((line) => !line.startsWith(' '))).toEqual([
    'Line 1: refused',
    'Line 3: refused',
    'Line 4, order B-1: confirmed',
    'Line 5: refused',
    'Line 6, order B-2: refused',
    'Line 7: refused',
    'Line 8, order B-3: confirmed',
    '2 confirmed, 0 cancelled, 5 refused, 0 unfinished',
  ]);
  expect(report.join('\n')).toMatch(
    /not JSON[^]*not a JSON object[^]*already on line 4[^]*no "lettuce"[^]*email/,
  );
  expect(code).toBe(0);
});

test('with no server to be had, the shop runs in memory and says so', async () => {
  const nothing = dirname(fileWith(''));
  const env = {
    RABBITMQ_URL: '',
    DATABASE_URL: '',
    WARREN_BROKER: 'conda',
    PATH: nothing,
    XDG_CACHE_HOME: nothing,
    // Optimising PGlite's WebAssembly would cost more time than so short a run wins by it.
    NODE_OPTIONS: `--import="data:text/javascript,import v8 from 'node:v8'; v8.setFlagsFromString('--liftoff-only')"`,
  };
  const { code, stderr, report } = await runShop([], env);

  expect(stderr).toMatch(/install micromamba[^]*in-memory broker/);
  expect(report).toContainEqual(
    expect.stringContaining('email parked in shop.emails.poison after attempt 3'),
  );
  expect(report.at(-1)).toBe('4 confirmed, 2 cancelled, 1 refused, 0 unfinished');
  expect(code).toBe(0);
});

test('a missing file ends the run with its name', async () => {
  const { code, stderr } = await runShop(['no-such-orders.jsonl']);

  expect(stderr).toMatch(/^Cannot read the orders in .*no-such-orders\.jsonl/);
  expect(code).toBe(1);
});

test('a wrong password in RABBITMQ_URL ends the run without showing it', async () => {
  const RABBITMQ_URL = (await testVhost()).url.replace(':guest@', ':not-the-password@');
  const { code, stderr } = await runShop([], { RABBITMQ_URL });

  expect(stderr).toMatch(/refused/i);
  expect(stderr).not.toContain('not-the-password');
  expect(code).toBe(1);
});

test('with --serve the shop takes orders over HTTP until it is stopped', async () => {
  const { shop, base } = await serveShop(fileWith(''));
  const post = async (body: string, type = 'application/json') => {
    const response = await fetch(`${base}/orders`, {
      method: 'POST',
      body,
      headers: { 'content-type': type },
    });
    return [response.status, await response.json()];
  };
  const refusal = (text: string) => [
    400,
    expect.objectContaining({ message: expect.stringContaining(text) }),
  ];

  expect(await post(order('C-1'))).toEqual([202, { totalCents: 1200 }]);
  await shop.waitForLine('Order C-1: email sent to a@example.com');
  expect(await post(order('C-1'))).toEqual(refusal('already has an order'));
  expect(await (await fetch(`${base}/warren/api/status`)).text()).toContain('shop.saga.checkout');
  expect(await post(order('C-2', 'lettuce'))).toEqual(refusal('lettuce'));
  expect(await post('{"id":"C-3"}')).toEqual(refusal('email'));
  expect(await post(order('C-4'), 'text/plain')).toEqual(refusal('application/json'));

  shop.kill('SIGINT');
  expect(await shop.exited).toEqual({ code: null, signal: 'SIGINT' });
});

test('/metrics counts the parked email, and /health follows the broker down and up', async () => {
  const proxy = await startProxy();
  const { base } = await serveShop('sample/orders.jsonl', { RABBITMQ_URL: proxy.url });
  const health = async () => {
    const response = await fetch(`${base}/health`);
    const { details } = (await response.json()) as { details: { rabbitmq: { status: string } } };
    return [response.status, details.rabbitmq.status];
  };

  expect(await (await fetch(`${base}/metrics`)).text()).toMatch(/^\w*poisoned\w*\{.*"shop\.emails".*\} 1$/m);
  expect(await health()).toEqual([200, 'up']);
  proxy.refuse();
  await expect.poll(health).toEqual([503, 'down']);
  await proxy.resume();
  await expect.poll(health).toEqual([200, 'up']);
});
