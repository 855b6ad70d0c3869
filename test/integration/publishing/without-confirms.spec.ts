import { Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { rawClient } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

test('with confirms: false a publish succeeds once it is written, after a reconnect too', async () => {
  const { app, proxy, outage } = await bootWithOutages({ options: { publisher: { confirms: false } } });
  const [publisher, raw] = [app.get(Publisher), await rawClient()];
  await raw.declareQueue('jobs');
  await outage();
  for (const job of [1, 2]) await publisher.send('jobs', job);
  await expect.poll(() => raw.depth('jobs')).toBe(2);

  proxy.stall();
  await publisher.send('jobs', 3);
  expect(await raw.depth('jobs')).toBe(2);
  await proxy.resume();

  await expect.poll(() => raw.depth('jobs')).toBe(3);
});
