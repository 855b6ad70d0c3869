import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { rawClient, spawnApp, startProxy, testVhost } from '../../support/index.js';

const order = (id: string, sku = 'hay') =>
  JSON.stringify({ id, email: 'a@example.com', items: [{ sku, quantity: 1 }] });

function fileWith(content: string | Buffer) {
  const folder = mkdtempSync(join(tmpdir(), 'warren-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'orders.jsonl'), content);
  return join(folder, 'orders.jsonl');
}

async function runShop(args: string[] = [], env = {}) {
  const shop = await spawnApp('sample/main.ts', { args, env });
  const { code } = await shop.exited;
  return {
    code,
    stderr: shop.stderr,
    report: shop.lines().filter((line) => /^(Line |  \w|\d+ placed)/.test(line)),
  };
}

async function serveShop(file: string, env = {}) {
  const shop = await spawnApp('sample/main.ts', { args: ['--serve', '--port', '0', file], env });
  return { shop, base: /http:\S+/.exec(await shop.waitForLine('Serving'))![0] };
}

test('the shop prices, bills and reserves its orders, retries one email and parks another', async () => {
  const { code, report } = await runShop();

  expect(report).toMatchInlineSnapshot(`
    [
      "Line 1, order A-1001: placed",
      "  priced at $22.00",
      "  warehouse reserved 4 x carrots, 1 x hay",
      "  billing charged $22.00",
      "  email sent to orders@example.com on attempt 1",
      "Line 2, order A-1002: placed",
      "  priced at $149.00",
      "  warehouse reserved 1 x hutch",
      "  billing charged $149.00",
      "  email attempt 1 failed; next in 200 ms",
      "  email sent to office@greylist.example on attempt 2",
      "Line 3, order A-1003: refused",
      "  Not sent to queue "shop.pricing": the payload is invalid: items.0.quantity: quantity must not be less than 1",
      "Line 4, order A-1004: placed",
      "  priced at $11.97",
      "  warehouse reserved 3 x clover",
      "  billing charged $11.97",
      "  email attempt 1 failed; next in 200 ms",
      "  email attempt 2 failed; next in 500 ms",
      "  email parked in shop.emails.poison after attempt 3: no mail server for nowhere.invalid",
      "Line 5, order A-1005: placed",
      "  priced at $24.00",
      "  warehouse reserved 2 x hay",
      "  billing charged $24.00",
      "  email sent to garden@example.net on attempt 1",
      "4 placed, 1 refused, 0 unfinished",
    ]
  `);
  expect(code).toBe(0);
  const raw = await rawClient();
  expect((await raw.take('shop.emails.poison')).json()).toMatchObject({ orderId: 'A-1004' });
  expect(await raw.depth('shop.emails.poison')).toBe(0);
});

test('a bad line is reported with its number, and the rest go on', async () => {
  const lines = ['{"id":', '', '42', order('B-1'), order('B-1'), order('B-2', 'lettuce'), '{}', order('B-3')];
  const { code, report } = await runShop([fileWith(lines.join('\n'))]);

  expect(report.filter((line) => !line.startsWith(' '))).toEqual([
    'Line 1: refused',
    'Line 3: refused',
    'Line 4, order B-1: placed',
    'Line 5: refused',
    'Line 6, order B-2: refused',
    'Line 7: refused',
    'Line 8, order B-3: placed',
    '2 placed, 5 refused, 0 unfinished',
  ]);
  expect(report.join('\n')).toMatch(
    /not JSON[^]*not a JSON object[^]*already on line 4[^]*no "lettuce"[^]*email/,
  );
  expect(code).toBe(0);
});

test('with no broker to be had, the shop runs in memory and says so', async () => {
  const nothing = dirname(fileWith(''));
  const env = { RABBITMQ_URL: '', WARREN_BROKER: 'conda', PATH: nothing, XDG_CACHE_HOME: nothing };
  const { code, stderr, report } = await runShop([], env);

  expect(stderr).toMatch(/install micromamba[^]*in-memory broker/);
  expect(report).toContainEqual(
    expect.stringContaining('email parked in shop.emails.poison after attempt 3'),
  );
  expect(report.at(-1)).toBe('4 placed, 1 refused, 0 unfinished');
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
  await shop.waitForLine('Order C-1: email sent to a@example.com on attempt 1');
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
