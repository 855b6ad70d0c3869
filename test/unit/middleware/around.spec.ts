import { Consumers, Outcome, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/in-memory.js';

test('a hook that returns an outcome without calling it fails the attempt, and says why', async () => {
  // oxlint-disable-next-line typescript/unbound-method -- the missing call is the mistake under test
  const around = (_: unknown, next: () => Promise<unknown>) => next().then(() => Outcome.poison);
  const app = await bootApp({ options: { middleware: [{ around }] } });
  await app.get(Consumers).subscribe({ queue: 'jobs', retry: { maxAttempts: 1 } }, () => {});

  await app.get(Publisher).send('jobs', 'job');

  const parked = await (await rawClient()).take('jobs.poison');
  expect(parked.headers['X-Poison-Error']).toContain('an around hook returned Outcome.poison itself');
});
