import { expect, test } from 'vitest';
import { rawClient, spawnApp } from '../../support/index.js';

test('on SIGTERM none starts anew, running handlers finish first, and at the deadline the rest go back', async () => {
  const raw = await rawClient();
  for (const queue of ['jobs', 'done']) await raw.declareQueue(queue);
  for (let id = 0; id < 10; id++) await raw.send('jobs', id);
  const app = await spawnApp('test/fixtures/draining-app.ts');
  await Promise.all([app.waitForLine('started 2'), app.waitForLine(/^ready$/)]);
  app.kill('SIGTERM');
  await app.exited;

  const story = app.lines().filter((line) => /^(started|aborted|database)/.test(line));
  expect(story).toEqual(['started 0', 'started 1', 'started 2', 'aborted 0', 'database closed']);
  expect((await raw.takeMany('done', 2)).map((message) => message.json())).toEqual([
    { id: 1, hadDatabase: true },
    { id: 2, hadDatabase: true },
  ]);
  const left = (await raw.takeMany('jobs', 8)).map(({ text }) => text);
  expect([left.sort().join(''), await raw.depth('jobs')]).toEqual(['03456789', 0]);
});
