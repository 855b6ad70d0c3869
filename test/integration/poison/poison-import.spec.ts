import { PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/index.js';
import { drainIds, numbered, parkedJobs } from '../../support/parking.js';

test('import says what is wrong with a line, and how far it had come', async () => {
  const poison = (await bootApp()).get(PoisonQueues);
  const cases = {
    '[1]': 'not a JSON object',
    '{': 'jq -c .',
    '{}': 'body is missing',
    '{"body":{"id":1}}': 'body must be a string',
    '{"body":"a b!","encoding":"base64"}': 'body is not base64',
    '{"body":"\ufffd"}': 'not valid UTF-8',
    '{"body":"","properties":{"priority":300}}': 'properties.priority must be',
    '{"body":"","properties":{"messageID":"a"}}': 'did you mean messageId?',
    '{"body":"","properties":{"headers":{"n":1e999}}}': 'properties.headers.n',
  };

  for (const [line, words] of Object.entries(cases)) {
    const error = await poison.import('jobs', ['{"body":"fine"}', '', line]).catch((failure) => failure);
    expect(error).toMatchObject({ code: 'INVALID_MESSAGE', message: expect.stringContaining(words) });
    expect(error.message).toMatch(/^Line 3 .*\(1 imported until then\)$/);
  }
  expect(await (await rawClient()).depth('jobs.poison')).toBe(9);
});

test('an imported message goes to no other queue, does not expire, and keeps its user', async () => {
  const poison = (await bootApp()).get(PoisonQueues);
  const raw = await rawClient();
  await raw.declareQueue('other');
  const properties = { userId: 'billing', expiration: '0', headers: { CC: ['other'] } };

  await poison.import('jobs', [JSON.stringify({ body: 'x', properties })]);

  expect((await raw.take('jobs.poison')).headers['X-Original-User-Id']).toBe('billing');
  expect(await raw.depth('other')).toBe(0);
});

test("an export whose writer fails gives the writer's error, and leaves the queue as it was", async () => {
  const poison = (await bootApp()).get(PoisonQueues);
  const raw = await rawClient();
  await parkedJobs(raw, numbered(10));
  const full = new Error('the disk is full');
  const write = (line: string) => (line.includes('m3') ? Promise.reject(full) : undefined);

  for (let time = 0; time < 2; time++) await expect(poison.export('jobs', write)).rejects.toBe(full);

  expect(await drainIds(raw, 'jobs.poison')).toEqual(numbered(10));
});
