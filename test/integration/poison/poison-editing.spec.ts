import { gzipSync } from 'node:zlib';
import { Injectable } from '@nestjs/common';
import { Consumer, Consumers, MessageContext, PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';
import { drainIds, numbered, park, parkedJobs } from '../../support/parking.js';

async function setUp(ids: string[] = []) {
  const raw = await rawClient();
  await parkedJobs(raw, ids);
  const poison = (await bootApp()).get(PoisonQueues);
  const fingerprint = async (id: string) =>
    (await poison.page('jobs', { ids: [id] })).messages[0]!.fingerprint;
  return { raw, poison, fingerprint };
}

test('errors that differ only in an id are one cause, and the filters choose by cause, error and header', async () => {
  const { raw, poison } = await setUp(['down']);
  await Promise.all(
    numbered(60).map((id, n) =>
      park(raw, [id], { 'X-Poison-Error': `order ${n}f3a not found`, shard: n % 2 }),
    ),
  );

  const { causes, groups } = await poison.summarize('jobs');

  expect(groups).toHaveLength(61);
  expect(causes).toMatchObject([
    { pattern: 'order <id> not found', example: 'order 0f3a not found', count: 60 },
    { pattern: 'the database is down', count: 1 },
  ]);
  expect((await poison.list('jobs', { error: 'order <id> not' })).count).toBe(60);
  expect((await poison.list('jobs', { error: 'DATABASE' })).count).toBe(1);
  const filters = { cause: causes[0]!.id, headers: { shard: '1' } };
  expect(await poison.replay('jobs', filters)).toMatchObject({ count: 30, skipped: 31 });
});

test('a page has a part of the matches, with bodies cut and secrets masked', async () => {
  const { raw, poison } = await setUp(numbered(5));
  const body = JSON.stringify({ password: 'hunter2', text: 'é'.repeat(5000) });
  await raw.send('jobs.poison', gzipSync(body), {
    contentEncoding: 'gzip',
    headers: { authorization: 'Bearer abc', tenant: 'acme' },
  });

  const page = await poison.page('jobs', { offset: 4, limit: 2, maxBodyBytes: 34 });
  const revealed = await poison.page('jobs', { fingerprints: [page.messages[1]!.fingerprint], reveal: true });

  expect(page).toMatchObject({ matched: 6, count: 2 });
  expect(page.messages).toMatchObject([
    { messageId: 'm4', body: '{"id":"m4"}', isTruncated: false, isMasked: false },
    {
      body: '{"password":"[masked]","text":"é',
      properties: { headers: { authorization: '[masked]', tenant: 'acme' } },
      isTruncated: true,
      isMasked: true,
    },
  ]);
  expect(revealed.messages).toMatchObject([{ properties: { headers: { authorization: 'Bearer abc' } } }]);
});

test('an edited message reaches its handler, and leaves the poison queue', async () => {
  const seen: unknown[] = [];
  @Injectable()
  class Handlers {
    @Consumer({ queue: 'jobs' }) handle(job: unknown, { headers, messageId }: MessageContext) {
      seen.push({
        job,
        messageId,
        tenant: headers.tenant,
        old: headers.old,
        isEdited: 'X-Edited-Time' in headers,
      });
    }
  }
  const poison = (await bootApp({ providers: [Handlers] })).get(PoisonQueues);
  const raw = await rawClient();
  const properties = { messageId: 'a', contentType: 'application/json', contentEncoding: 'gzip' };
  await raw.send('jobs', gzipSync('{"total":'), { ...properties, headers: { old: 1 } });
  await until(() => raw.depth('jobs.poison'));
  const { fingerprint } = (await poison.page('jobs')).messages[0]!;

  await poison.edit('jobs', { fingerprint, body: '{"total":5}', headers: { tenant: 'acme', old: null } });

  await expect
    .poll(() => seen)
    .toEqual([{ job: { total: 5 }, messageId: 'a', tenant: 'acme', isEdited: true }]);
  expect(await raw.depth('jobs.poison')).toBe(0);
  await expect(poison.edit('jobs', { fingerprint, body: '{}' })).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('an edit that would do harm is refused, in a dry run too, and the original stays', async () => {
  const { raw, poison, fingerprint } = await setUp(['a']);
  await raw.send('jobs.poison', 'ciphertext', { messageId: 'b', contentEncoding: 'warren-aes-256-gcm' });
  const [a, b] = [await fingerprint('a'), await fingerprint('b')];

  for (const [edit, words] of [
    [{ fingerprint: a, body: '{"id":\n1,}', dryRun: true }, 'must be JSON'],
    [{ fingerprint: a, body: '{"id":"[masked]"}' }, 'in place of a secret'],
    [{ fingerprint: a, headers: { CC: 'other' } }, 'other queues'],
    [{ fingerprint: b, body: '{}' }, 'encrypted or stored elsewhere'],
  ] as const) {
    await expect(poison.edit('jobs', edit)).rejects.toMatchObject({
      code: 'INVALID_MESSAGE',
      message: expect.stringMatching(new RegExp(`${words}.*It is still parked$`)),
    });
  }

  expect([await drainIds(raw, 'jobs'), await drainIds(raw, 'jobs.poison')]).toEqual([[], ['a', 'b']]);
});

test('the original of an edit stays when the work queue refuses its replacement', async () => {
  const { raw, poison, fingerprint } = await setUp(['a']);
  await raw.deleteQueue('jobs');
  await raw.declareQueue('jobs', { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } });

  const edited = poison.edit('jobs', { fingerprint: await fingerprint('a'), body: '{}' });

  await expect(edited).rejects.toMatchObject({ code: 'NACKED' });
  expect((await raw.take('jobs.poison')).json()).toEqual({ id: 'a' });
});

test("an import into a queue that does not exist is refused when the lines are another queue's", async () => {
  const { raw, poison } = await setUp(['a']);
  const lines: string[] = [];
  await poison.export('jobs', (line) => lines.push(line));

  await expect(poison.import('jbos', lines)).rejects.toMatchObject({
    code: 'NOT_FOUND',
    message: expect.stringContaining('failed in "jobs"'),
  });

  expect(await raw.queueExists('jbos.poison')).toBe(false);
  await raw.declareQueue('renamed');
  expect(await poison.import('renamed', lines)).toMatchObject({ count: 1 });
});

test("an error's causes are shown, tell causes apart, and do not travel with a replay", async () => {
  @Injectable()
  class Handlers {
    @Consumer({ queue: 'jobs', retry: { maxAttempts: 1 }, concurrency: 1 }) handle(why: string) {
      throw new TypeError('fetch failed', { cause: new RangeError(why) });
    }
  }
  const app = await bootApp({ providers: [Handlers] });
  const [poison, raw] = [app.get(PoisonQueues), await rawClient()];
  for (const why of ['refused', 'timed out']) await raw.send('jobs', why);
  await until(async () => (await raw.depth('jobs.poison')) === 2);
  await app.get(Consumers).pause('Handlers.handle');

  expect((await poison.summarize('jobs')).causes).toHaveLength(2);
  expect((await poison.page('jobs', { error: 'timed out' })).messages).toMatchObject([
    {
      error: 'fetch failed',
      errorClass: 'TypeError',
      errorCauses: ['RangeError: timed out'],
      handler: 'Handlers.handle',
      stack: expect.stringContaining('Handlers.handle'),
    },
  ]);
  await poison.replay('jobs');
  expect(Object.keys((await raw.take('jobs')).headers).join()).not.toContain('X-Poison');
});
