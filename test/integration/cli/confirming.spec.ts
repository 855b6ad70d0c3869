import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, bootModule, lastRelease, rawClient, testVhost, until } from '../../support/index.js';
import { drainIds, park, parkedJobs } from '../../support/parking.js';
import { scratchFolder } from '../../support/scratch.js';
import { startWarren, warren } from '../../support/warren.js';

test.each([
  ['purge', 'y\n', 0, ['a', 'later']],
  ['replay', 'yes\n', 0, ['a', 'later']],
  ['purge', '\n', 1, ['a', 'c', 'later']],
])('%s shows the messages, and the answer %j concerns those alone', async (verb, answer, code, left) => {
  const raw = await rawClient();
  await parkedJobs(raw, ['a', 'b', 'c']);
  const running = await startWarren(['poison', verb, 'jobs', '--offset', '1'], { isTTY: true });
  await until(() => /the database is down.*2 messages from "jobs.poison"\? \[y\/N\]/s.test(running.stderr));

  await (await bootApp()).get(PoisonQueues).purge('jobs', { ids: ['b'] });
  await park(raw, ['later']);
  running.stdin.end(answer);

  expect((await running.exited).code).toBe(code);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(left);
});

test('an export is ASCII, and --from deletes the messages that it holds and no later one', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['é', '注文😀']);
  const file = join(scratchFolder(), 'seen.jsonl');
  await warren(['poison', 'export', 'jobs', '-o', file]);
  await park(raw, ['later']);

  await warren(['poison', 'purge', 'jobs', '--from', file, '--yes']);

  expect(readFileSync(file, 'latin1')).toMatch(/^[ -~\n]+$/);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['later']);
});

test("this release and the last one import each other's exports whole", async () => {
  const raw = await rawClient();
  await parkedJobs(raw, []);
  await park(raw, ['é\ufffd😀'], { 注: '文' });
  const old = await lastRelease();
  const root = old.RabbitModule.forRoot({ url: (await testVhost()).url });
  const before: PoisonQueues = (await bootModule({ imports: [root] })).get(old.PoisonQueues);
  const now = (await bootApp()).get(PoisonQueues);
  const { messages } = await now.show('jobs');

  for (const [from, to] of [
    [before, now],
    [now, before],
  ] as const) {
    const lines: string[] = [];
    await from.purge('jobs', { save: (line) => lines.push(line) });
    await to.import('jobs', lines);
    expect((await now.show('jobs')).messages).toEqual(messages);
  }
});

test('--json masks secrets, also the fields that --redact and its variable name, unless --reveal is given', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, []);
  const headers = { 'X-Poison-Error': 'card 4111111111111111 of iban=SECRET', 'x-own-key': 'SECRET' };
  await raw.send('jobs.poison', { cvv: 'SECRET', payerIban: 'SECRET', sku: 'hay' }, { headers });
  const run = (...args: string[]) =>
    warren(['poison', ...args, 'jobs', '--json', '--redact', 'iban'], {
      env: { WARREN_REDACT: 'a, /^x-own/' },
    });

  const [list, show, revealed] = [await run('list'), await run('show'), await run('show', '--reveal')];

  expect(list.stdout + show.stdout).not.toMatch(/SECRET|41111/);
  expect(list.json().groups[0].error).toBe('card [masked] of iban=[masked]');
  expect(JSON.parse(show.json().messages[0].body)).toEqual({
    cvv: '[masked]',
    payerIban: '[masked]',
    sku: 'hay',
  });
  expect(revealed.json().messages[0]).toMatchObject({
    properties: { headers },
    body: expect.stringContaining('SECRET'),
  });
});
