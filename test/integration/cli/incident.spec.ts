import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { rawClient, sharedBroker, testVhost } from '../../support/index.js';
import { drainIds, numbered, park, parkedJobs, UNLIMITED_QUORUM } from '../../support/parking.js';
import { scratchFolder } from '../../support/scratch.js';
import { warren } from '../../support/warren.js';

const APP = ['--app', 'test/fixtures/cli/app.module.ts'];
const api = () => ['--management-url', sharedBroker().managementUrl!];
const RANDOM_ID = '7f3a9c2e-1b4d-4e8a-9c3f-2a1b3c4d5e6f';

async function parkIn(
  queues: Record<string, string[]>,
  poisonQueueOf = (queue: string) => `${queue}.poison`,
) {
  const raw = await rawClient();
  for (const [queue, ids] of Object.entries(queues)) {
    await raw.declareQueue(queue);
    await raw.declareQueue(poisonQueueOf(queue), { arguments: UNLIMITED_QUORUM });
    for (const id of ids) {
      const headers = { 'X-Original-Queue': queue, 'X-Poison-Error': `order ${id} not found`, tenant: id };
      await park(raw, [id], headers, poisonQueueOf(queue));
    }
  }
  return raw;
}

test('--all finds the queues with parked messages, lists one row for each cause, and replays or saves them', async () => {
  const raw = await parkIn({ emails: numbered(3), 'a/b': numbered(2), quiet: [] });
  const folder = join(scratchFolder(), 'saved');

  const list = await warren(['poison', 'list', '--all', ...api()]);
  const replay = await warren([
    'poison',
    'replay',
    'emails',
    'typo',
    'a/b',
    '--header',
    'tenant=m1',
    '--json',
  ]);
  const purge = await warren([
    'poison',
    'purge',
    '--all',
    ...api(),
    '--error',
    'not found',
    '-o',
    folder,
    '--yes',
  ]);

  expect(list.stdout).toMatch(/^== emails\nCOUNT.*\n3 .* order <id> not found\n\n/m);
  expect(list.stdout).toContain('In all: 5 messages of 2 queues.');
  expect(replay.code).toBe(1);
  expect(replay.json()).toMatchObject({ count: 2, failures: [{ queue: 'typo' }] });
  expect(await drainIds(raw, 'emails')).toEqual(['m1']);
  expect([purge.code, await raw.depth('emails.poison')]).toEqual([0, 0]);
  expect(readdirSync(folder)).toEqual(['a%2Fb.jsonl', 'emails.jsonl']);
  expect(readFileSync(join(folder, 'emails.jsonl'), 'utf8').match(/"messageId":"m\d"/g)).toHaveLength(2);
});

test("status counts an app's queues over AMQP when the management API refuses the account", async () => {
  const billing = 'shop.orders.order.created';
  const raw = await parkIn({ emails: [], [billing]: numbered(2) }, (q) =>
    q === billing ? 'failed' : `${q}.poison`,
  );
  await raw.declareQueue('catalog.get');
  await raw.declareQueue('emails.wait.50');
  await raw.send('emails.wait.50', 1);
  const { url } = await (await testVhost()).addUser();

  const failing = await warren(['status', ...APP, ...api(), '--url', url]);
  await drainIds(raw, 'failed');
  const passing = await warren(['status', ...APP, '--json']);

  expect(failing.code).toBe(4);
  expect(failing.stdout).toMatch(
    /^STATE.*\ncritical +shop\.orders\.order\.created +0 +0 +- +0 +2 +no backlog$/m,
  );
  expect(failing.stdout).toContain(`warren poison list ${billing} --poison-queue failed`);
  expect(failing.stdout).toContain('So no policy was checked');
  expect(passing.code).toBe(0);
  expect(passing.json().queues[0]).toMatchObject({ name: 'emails', waiting: 1, handlers: ['Shop.send'] });
});

test("show masks secrets, takes the start of an id, and understands a poison queue's name", async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['order-12']);
  await park(raw, [RANDOM_ID], { authorization: 'Bearer abc' });

  const masked = await warren(['poison', 'show', 'jobs.poison', '--id', '7f3a']);
  const revealed = await warren(['poison', 'show', 'jobs', '--reveal']);
  const risky = await warren(['poison', 'purge', 'jobs', '--id', 'order-1', '--yes']);

  expect(masked.stdout).toContain('"authorization":"[masked]"');
  expect(masked.stdout).toContain('1 message shown');
  expect(revealed.stdout).toContain('"authorization":"Bearer abc"');
  expect(risky).toMatchObject({ code: 1, stderr: expect.stringContaining('if you mean order-12') });
  expect(await raw.depth('jobs.poison')).toBe(2);
});

test('edit keeps a broken draft from the editor, and replays the corrected file as Notepad saves it', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['other', RANDOM_ID]);
  const folder = scratchFolder();
  const editor = join(folder, 'editor.cjs');
  writeFileSync(editor, `require('fs').appendFileSync(process.argv[2], '}')`);
  const env = { VISUAL: `"${process.execPath}" "${editor}"` };
  vi.stubEnv('TMPDIR', folder);

  const broken = await warren(['poison', 'edit', 'jobs', '--id', '7f3a'], { env });
  const draft = /--body (.*)/.exec(broken.stderr)![1]!;
  expect(broken).toMatchObject({ code: 1, stderr: expect.stringContaining('must be JSON') });
  expect(readFileSync(draft, 'utf8')).toBe(`{"id":"${RANDOM_ID}"}}`);
  writeFileSync(draft, '\ufeff{"id":"é"}\r\n', 'utf16le');
  const fixed = await warren(['poison', 'edit', 'jobs', '--id', RANDOM_ID, '--body', draft]);

  expect(fixed.code).toBe(0);
  expect((await raw.take('jobs')).text).toBe('{"id":"é"}');
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['other']);
});

test('edit --dry-run keeps the draft, and says how to replay it', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['a']);
  const folder = scratchFolder();
  const editor = join(folder, 'editor.cjs');
  writeFileSync(editor, `require('fs').writeFileSync(process.argv[2], '{"id":"b"}')`);
  const env = { VISUAL: `"${process.execPath}" "${editor}"` };
  vi.stubEnv('TMPDIR', folder);

  const checked = await warren(['poison', 'edit', 'jobs', '--dry-run'], { env });
  expect(checked).toMatchObject({ code: 0, stderr: expect.stringContaining('Your edit is kept') });
  expect(await raw.depth('jobs')).toBe(0);
  const replayed = await warren([
    'poison',
    'edit',
    'jobs',
    '--body',
    /--body (.*)/.exec(checked.stderr)![1]!,
  ]);

  expect(replayed.code).toBe(0);
  expect((await raw.take('jobs')).text).toBe('{"id":"b"}');
});

test('a missing queue and a file that exists do not stop the other queues, and a long name gets a file', async () => {
  const long = '注文'.repeat(15);
  const raw = await parkIn({ saved: numbered(2), [long]: numbered(2) });
  const folder = scratchFolder();
  writeFileSync(join(folder, 'saved.jsonl'), 'earlier');

  const options = ['--id', 'm1', '-o', folder, '--yes', '--json'];
  const purge = await warren(['poison', 'purge', 'typo', 'saved', long, ...options]);

  expect(purge.code).toBe(1);
  expect(purge.json()).toMatchObject({ count: 1, failures: [{ queue: 'typo' }, { queue: 'saved' }] });
  expect([await raw.depth('saved.poison'), await raw.depth(`${long}.poison`)]).toEqual([2, 1]);
  expect(readdirSync(folder).map((file) => readFileSync(join(folder, file), 'utf8'))).toEqual([
    expect.stringContaining('"messageId":"m1"'),
    'earlier',
  ]);
});
