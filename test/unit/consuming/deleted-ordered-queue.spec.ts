import { RabbitAdmin } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { until } from '../../support/until.js';

test('an ordered queue that is deleted under a handler is declared again, so that its retry has a place', async () => {
  const { app, consumers, publisher } = await boot();
  const attempts: number[] = [];
  let fail = () => {};
  const failing = new Promise<void>((resolve) => (fail = resolve));
  const options = { queue: 'jobs', queueOptions: { singleActiveConsumer: true }, retry: { delaysMs: [0] } };
  await consumers.subscribe(options, async (_, ctx) => {
    attempts.push(ctx.attempt);
    await failing;
    if (ctx.attempt === 1) throw new Error('not yet');
  });
  await publisher.send('jobs', 'job');
  await until(() => attempts.length === 1);

  await app.get(RabbitAdmin).deleteQueue('jobs');
  fail();

  await expect.poll(() => attempts).toEqual([1, 2]);
});
