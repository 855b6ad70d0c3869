import { Consumer, defineEvent, defineQueue, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, testVhost } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';

test("both ends declare a contract's queue alike, and a sender is told of a conflict", async () => {
  const queueOptions = { singleActiveConsumer: true, arguments: { 'x-max-length': 9 } };
  const Jobs = defineQueue('jobs', { queueOptions });
  const publisher = (await bootApp()).get(Publisher);
  await publisher.send(Jobs, 1);
  const Worker = recorder(Consumer(Jobs, { poison: 'log' }));
  await bootApp({ providers: [Worker], options: { consumers: { queueOptions: { type: 'classic' } } } });
  await expect.poll(() => Worker.payloads()).toEqual([1]);
  expect(await (await testVhost()).queues()).toMatchObject([
    { type: 'quorum', arguments: { 'x-single-active-consumer': true, 'x-max-length': 9 } },
  ]);

  const raw = await rawClient();
  await raw.declareQueue('taken');
  await raw.declareExchange('taken', 'fanout');
  for (const sent of [
    errorOf(publisher.send(defineQueue('taken', { queueOptions }), 1)),
    errorOf(publisher.emit(defineEvent('e', { exchange: 'taken' }), 1)),
  ])
    expect(await sent).toMatchObject({ code: 'TOPOLOGY_CONFLICT', maybeDelivered: false });
});
