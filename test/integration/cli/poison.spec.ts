import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createVhost, rawClient, startProxy, until } from '../../support/index.js';
import { drainIds, numbered, park, parkedJobs } from '../../support/parking.js';
import { scratchFolder } from '../../support/scratch.js';
import { spawnWarren, startWarren, warren } from '../../support/warren.js';

const scratchFile = () => join(scratchFolder(), 'export.jsonl');

async function setUp(ids: string[]) {
  const raw = await rawClient();
  await parkedJobs(raw, ids);
  return raw;
}

test('list and show print for people and for scripts, and no message can control the terminal', async () => {
  const raw = await setUp([]);
  const hostile = '\x1b[2J\x9b31m\u202e\r\nforged';
  await park(raw, ['a', 'b'], { 'X-Discarded-Time': new Date(Date.now() - 3.5 * 3_600_000).toISOString() });
  const headers = { 'X-Poison-Reason': hostile, 'X-Poison-Error': hostile, [hostile]: hostile };
  await raw.send('jobs.poison', hostile, { messageId: hostile, headers });

  const list = await warren(['poison', 'list', 'jobs']);
  const show = await warren(['poison', 'show', 'jobs']);
  const json = await warren(['poison', 'show', 'jobs', '--json']);

  expect(list.stdout).toMatch(/^2 +attempts-exhausted +3h +3h +the database is down$/m);
  expect(show.stdout).toMatch(/^body +\{"id":"b"\}$/m);
  expect(json.json().messages[2]).toMatchObject({ messageId: hostile, error: hostile, body: hostile });
  for (const { code, stdout } of [list, show, json]) {
    expect(code).toBe(0);
    expect(stdout).toContain('forged');
    expect(stdout).not.toMatch(/^forged|[^\P{Cc}\n]|\u202e/mu);
  }
});

test('replay takes its filters, and an id that is not there is a failure', async () => {
  const raw = await setUp(['a', 'b', 'c']);
  const filters = [
    '--id',
    'b',
    '--id',
    'c',
    '--reason',
    'attempts-exhausted',
    '--since',
    '1h',
    '--limit',
    '1',
  ];

  const dry = await warren(['poison', 'replay', 'jobs', '--dry-run', '--json']);
  const real = await warren(['poison', 'replay', 'jobs', ...filters]);
  const missing = await warren(['poison', 'replay', 'jobs', '--id', 'b']);

  expect(dry.json()).toMatchObject({ count: 3, dryRun: true });
  expect(real).toMatchObject({ code: 0, stdout: expect.stringContaining('Replayed 1 message from') });
  expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining('matches --id b') });
  expect([await drainIds(raw, 'jobs'), await drainIds(raw, 'jobs.poison')]).toEqual([['b'], ['a', 'c']]);
});

test('killing a replay loses nothing, and the next one finishes the work', async () => {
  const ids = numbered(600);
  const raw = await setUp(ids);

  const replay = await spawnWarren(['poison', 'replay', 'jobs', '--rate', '50']);
  await until(async () => (await raw.depth('jobs')) > 50, 60_000);
  replay.kill('SIGKILL');
  expect((await replay.exited).signal).toBe('SIGKILL');
  await until(async () => (await raw.consumerCount('jobs.poison')) === 0);
  const rest = await warren(['poison', 'replay', 'jobs', '--max-depth', '2000', '--json']);

  expect(rest.json().count).toBeGreaterThan(0);
  expect(new Set(await drainIds(raw, 'jobs'))).toEqual(new Set(ids));
  expect(await raw.depth('jobs.poison')).toBe(0);
});

test('an interrupted replay leaves the rest in order, with no duplicate', async () => {
  const ids = numbered(600);
  const raw = await setUp(ids);

  const replay = await spawnWarren(['poison', 'replay', 'jobs', '--rate', '5']);
  await until(() => raw.depth('jobs'), 60_000);
  replay.kill('SIGINT');

  expect((await replay.exited).code).toBe(130);
  const replayed = await drainIds(raw, 'jobs');
  expect(replay.stderr).toContain(`${replayed.length} replayed`);
  expect([...replayed, ...(await drainIds(raw, 'jobs.poison'))]).toEqual(ids);
});

test('a replay that loses its connection fails, and loses nothing', async () => {
  const ids = numbered(600);
  const raw = await setUp(ids);
  const proxy = await startProxy();

  const replay = await startWarren(['poison', 'replay', 'jobs', '--rate', '5', '--url', proxy.url]);
  await until(() => raw.depth('jobs'), 60_000);
  proxy.close();

  expect((await replay.exited).code).toBe(1);
  await until(async () => (await raw.depth('jobs')) + (await raw.depth('jobs.poison')) >= 600);
  const found = [...(await drainIds(raw, 'jobs')), ...(await drainIds(raw, 'jobs.poison'))];
  expect(new Set(found)).toEqual(new Set(ids));
  const refused = await warren(['poison', 'list', 'jobs', '--url', proxy.url]);
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('Nothing listens') });
  expect(refused.stderr).not.toContain('guest:guest');
});

test('export and import carry bytes and properties to another broker', async () => {
  const raw = await setUp(['a']);
  const headers = {
    bytes: Buffer.from([0, 255]),
    at: { '!': 'timestamp', value: 1_700_000_000 },
    price: { '!': 'decimal', value: { places: 2, digits: 1999 } },
    nested: { list: [1, 2.5, null, true, Buffer.from('x'), { big: 2 ** 40 }] },
    lookalike: { '!': 'table', value: { '!': 'bytes', value: 'AA==' } },
  };
  const properties = { contentType: 'image/png', contentEncoding: 'x', correlationId: 'c', replyTo: 'r' };
  const more = { messageId: 'é', timestamp: 17, type: 't', appId: 'app', priority: 3, deliveryMode: 2 };
  await raw.send('jobs.poison', Buffer.from([0xff, 0, 0xc3]), { ...properties, ...more, headers });
  await raw.send('jobs.poison', '\ufeffü\u2028\ufffd\n😀');
  await raw.send('jobs.poison', '');
  const file = scratchFile();
  const other = await createVhost();

  expect((await warren(['poison', 'export', 'jobs', '--output', file, '--json'])).json().count).toBe(4);
  const imported = await warren(['poison', 'import', 'jobs', file, '--url', other.url]);

  expect(imported.stdout).toBe('Imported 4 messages into "jobs.poison".\n');
  const contents = async (client: typeof raw) =>
    (await client.takeMany('jobs.poison', 4)).map(({ content, properties, headers }) => ({
      content,
      ...properties,
      headers: { ...headers, 'x-delivery-count': undefined },
    }));
  const copies = await contents(await rawClient(other.url));
  expect(copies).toEqual(await contents(raw));
  expect(copies[1]).toMatchObject({ ...properties, ...more, headers });
});

test('export never overwrites a file, and leaves none when it fails', async () => {
  const [kept, failed] = [scratchFile(), scratchFile()];
  writeFileSync(kept, 'the only copy');

  const overwriting = await warren(['poison', 'export', 'jobs', '-o', kept]);
  const failing = await warren(['poison', 'export', 'missing', '-o', failed]);

  expect([overwriting.code, failing.code]).toEqual([1, 1]);
  expect([readFileSync(kept, 'utf8'), existsSync(failed)]).toEqual(['the only copy', false]);
});

test('import names a bad line and imports none, and reads what PowerShell saves', async () => {
  const raw = await setUp(['a', 'b']);
  const { stdout } = await warren(['poison', 'export', 'jobs']);
  const file = scratchFile();
  writeFileSync(file, `\ufeff${stdout.replaceAll('\n', '\r\n')}`, 'utf16le');

  const bad = await warren(['poison', 'import', 'jobs'], { input: `${stdout}\n{"body":"cut sho` });
  expect(bad).toMatchObject({ code: 1, stderr: expect.stringMatching(/Line 4 .* Nothing was imported/) });
  await warren(['poison', 'import', 'jobs', file]);

  expect(await drainIds(raw, 'jobs.poison')).toEqual(['a', 'b', 'a', 'b']);
});

test('purge needs --yes', async () => {
  const raw = await setUp(['a', 'b']);

  expect((await warren(['poison', 'purge', 'jobs'])).code).toBe(2);
  expect(await raw.depth('jobs.poison')).toBe(2);
  expect((await warren(['poison', 'purge', 'jobs', '--yes'])).stdout).toContain('Purged 2 messages');
  expect(await raw.depth('jobs.poison')).toBe(0);
});
