import { Injectable } from '@nestjs/common';
import { Consumer, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';
import { TestClock } from '../../support/test-clock.js';

test.each([
  ['any order', {}],
  ['keys in order', { orderBy: (id: number) => id }],
])('a clean stop loses none of a burst of acks on a quorum queue (%s)', async (_, options) => {
  const running: (() => void)[] = [];
  @Injectable()
  class Worker {
    @Consumer({ queue: 'jobs', concurrency: 200, prefetch: 400, ...options })
    work() {
      return new Promise<void>((resolve) => running.push(resolve));
    }
  }
  const [app, raw] = [await bootApp({ providers: [Worker], clock: new TestClock() }), await rawClient()];
  await Promise.all(Array.from({ length: 500 }, (_, id) => app.get(Publisher).send('jobs', id)));
  await until(() => running.length === 200);

  const closed = app.close();
  await new Promise(setImmediate);
  // The oldest ends last, so that no ack can cover another.
  for (const finish of running.slice(1)) finish();
  await new Promise(setImmediate);
  running[0]!();
  await closed;

  await until(async () => (await raw.consumerCount('jobs')) === 0);
  await expect.poll(() => raw.depth('jobs')).toBe(300);
});
