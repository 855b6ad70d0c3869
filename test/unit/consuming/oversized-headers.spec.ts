import { expect, test } from 'vitest';
import { pass, ScriptedTransport, startRuntime, useVirtualTime } from '../../support/scripted-transport.js';

// Other clients can send a larger table than amqplib can, so no test can put one on a real broker.
test('a failing message with over 64 KiB of headers is parked without the largest', async () => {
  useVirtualTime();
  const broker = new ScriptedTransport([]);
  const runtime = await startRuntime(broker);
  await runtime.consumers.subscribe('jobs', () => Promise.reject(new Error('no')));
  const channel = broker.openChannels.find(({ consumer }) => consumer)!;
  const headers = { largest: 'x'.repeat(50_000), large: 'x'.repeat(40_000), small: 1 };

  channel.deliver('big', '{}', { headers }, false);
  await pass(0);
  const copy = broker.writes[0]!;
  copy.channel.answer(copy, false);
  await pass(100);

  expect(copy.message.routingKey).toBe('jobs.poison');
  expect(copy.message.properties.headers).not.toHaveProperty('largest');
  expect(copy.message.properties.headers).toMatchObject({
    large: headers.large,
    small: 1,
    'X-Poison-Error': expect.stringContaining('unwritable headers largest'),
  });
  expect(channel.unsettled.size).toBe(0);
  await runtime.close();
});
