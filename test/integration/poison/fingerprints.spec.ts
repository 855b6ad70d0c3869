import { PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { fingerprintOf, readParked } from '../../../lib/poison/parked-message.js';
import { bootApp, rawClient } from '../../support/index.js';
import { warren } from '../../support/warren.js';

const bodyWith = (cvv: string) => Buffer.from(JSON.stringify({ order: 1, cvv }));

/** Parks two messages without a token, which differ only in a masked value. */
async function parkTwins(queue: string) {
  const raw = await rawClient();
  await raw.declareQueue(queue);
  await raw.declareQueue(`${queue}.poison`);
  for (const cvv of ['123', '456']) await raw.send(`${queue}.poison`, bodyWith(cvv));
  return raw;
}

const newInstance = async () => (await bootApp()).get(PoisonQueues);
const fingerprints = async (poison: PoisonQueues, queue = 'jobs') =>
  (await poison.page(queue)).messages.map(({ fingerprint }) => fingerprint);

test.each([
  { kind: 'short', queue: 'jobs' },
  { kind: 'long', queue: 'j'.repeat(240) },
])(
  'without a token, a fingerprint is the same everywhere and tests no guess, in a queue with a $kind name',
  async ({ queue }) => {
    await parkTwins(queue);
    const poison = await newInstance();
    const { messages } = await poison.show(queue);
    const guesses = messages.map((message) => fingerprintOf(readParked(message)));

    const shown = await fingerprints(poison, queue);

    expect(new Set([...shown, ...guesses]).size).toBe(4);
    expect(await fingerprints(await newInstance(), queue)).toEqual(shown);
    expect((await poison.list(queue, { fingerprints: guesses })).count).toBe(0);
    await warren(['poison', 'purge', queue, '--fingerprint', shown[1]!, '--yes']);
    expect((await poison.show(queue)).messages.map(({ body }) => body)).toEqual([bodyWith('123')]);
  },
);

test('instances that disagree on the key, since its queue was deleted, agree again', async () => {
  const raw = await parkTwins('jobs');
  const [first, second] = [await newInstance(), await newInstance()];
  const old = await fingerprints(first);

  await raw.deleteQueue('jobs.poison.warren-key');
  const renewed = await fingerprints(second);

  expect(await fingerprints(first)).toEqual(renewed);
  expect((await first.purge('jobs', { fingerprints: old })).count).toBe(0);
});

test('the command takes the fingerprints of an app that may not declare the key', async () => {
  const raw = await parkTwins('jobs');
  const poison = (await bootApp({ options: { declare: 'check' } })).get(PoisonQueues);
  const [first] = await fingerprints(poison);
  expect(await raw.queueExists('jobs.poison.warren-key')).toBe(false);

  await warren(['poison', 'purge', 'jobs', '--fingerprint', first!, '--yes']);

  expect((await poison.show('jobs')).messages.map(({ body }) => body)).toEqual([bodyWith('456')]);
});

test('messages that have a token need no key', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs.poison');
  await raw.send('jobs.poison', bodyWith('123'), { headers: { 'X-Poison-Token': 'salt' } });

  expect(await fingerprints(await newInstance())).toHaveLength(1);
  expect(await raw.queueExists('jobs.poison.warren-key')).toBe(false);
});
