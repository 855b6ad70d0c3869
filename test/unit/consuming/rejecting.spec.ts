import { Outcome, RpcHandler, type SubscribeOptions } from 'nestjs-warren';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { RabbitError } from '../../../lib/primitives/errors.js';
import { LongNames } from '../../../lib/broker/topology/risky-operations.js';
import { testLogs } from '../../support/logs.js';
import { boot, fail } from '../../support/memory-app.js';
import { recorder } from '../../support/recorder.js';

const REJECTED = expect.stringContaining('it was rejected');
const reject = () => Outcome.reject();

const WAYS: [string, Partial<SubscribeOptions>, (payload: any) => unknown, object][] = [
  ['an outcome', {}, reject, { reason: 'handler', error: REJECTED }],
  ['onError', { onError: 'reject' }, fail, { reason: 'handler', error: 'no' }],
  ['a function for onError', { onError: reject }, fail, { reason: 'handler', error: 'no' }],
  ['onMalformed', { onMalformed: 'reject', payload: z.string() }, () => {}, { reason: 'invalid' }],
  ['a batch', { batch: { size: 1, waitMs: 0 } }, () => [reject()], { reason: 'handler', error: REJECTED }],
];

test.each(WAYS)('a message that is rejected by %s is parked', async (_, options, handle, parked) => {
  const { broker, consumers } = await boot();
  await consumers.subscribe({ queue: 'jobs', ...options }, handle);

  await broker.deliver('jobs', 1);

  expect(broker.poisoned()).toMatchObject([parked]);
  expect(broker.queued('jobs.poison')).toMatchObject([{ payload: 1 }]);
});

test.each(WAYS)('a stated dead-letter exchange gets what %s rejects', async (_, options, handle) => {
  const { broker, consumers } = await boot();
  broker.declare({ queues: [{ name: 'dead' }] });
  const queueOptions = { arguments: { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'dead' } };
  await consumers.subscribe({ queue: 'jobs', queueOptions, ...options }, handle);

  await broker.deliver('jobs', 1);

  expect([broker.queued('dead').length, broker.poisoned()]).toEqual([1, []]);
});

test('a stream has no dead letters, whatever its handler says', async () => {
  const { broker, consumers } = await boot({ options: { consumers: { deadLetter: true } } });
  await consumers.subscribe({ queue: 'log', offset: 'first' }, reject);

  await broker.deliver('log', 1);

  expect(broker.queued('log.poison')).toHaveLength(1);
});

test('a pulled message, one of consumers.stream and a request are parked too', async () => {
  const providers = [recorder(RpcHandler({ queue: 'asked' }), reject)];
  const { broker, consumers, publisher } = await boot({ providers });
  broker.declare({ queues: [{ name: 'pulled' }, { name: 'streamed' }] });
  for (const queue of ['pulled', 'streamed', 'asked']) await publisher.send(queue, 1);

  await (await consumers.pull('pulled'))!.settle(reject());
  const settled = new Promise((resolve) =>
    consumers.stream('streamed').subscribe((one) => resolve(one.settle(reject()))),
  );
  await settled;
  await broker.idle();

  for (const queue of ['pulled', 'streamed', 'asked'])
    expect(broker.queued(`${queue}.poison`)).toHaveLength(1);
});

const TO_DEAD = { queue: 'jobs', queueOptions: { arguments: { 'x-dead-letter-exchange': 'dead' } } };

test.each(WAYS)('what %s rejects is parked if the stated exchange is missing', async (_, options, handle) => {
  const { broker, consumers } = await boot();
  await consumers.subscribe({ ...TO_DEAD, ...options }, handle);

  await broker.deliver('jobs', 1);

  expect(broker.poisoned()).toMatchObject([{ error: expect.stringContaining('"dead" does not exist') }]);
  expect(broker.queued('jobs.poison')).toMatchObject([{ payload: 1 }]);
});

test.each([
  ['ACCESS_REFUSED', 0, 1],
  ['TIMEOUT', 20, 0],
] as const)('a check that ends in %s parks %i of 20 messages', async (code, parked, warnings) => {
  const { broker, consumers, publisher } = await boot();
  await consumers.subscribe(TO_DEAD, reject);
  const check = vi.spyOn(LongNames.prototype, 'checkExchange').mockRejectedValue(new RabbitError(code, 'no'));
  onTestFinished(() => check.mockRestore());

  await Promise.all(Array.from({ length: 20 }, (_, id) => publisher.send('jobs', id)));
  await broker.idle();

  expect([broker.poisoned().length, broker.queued('jobs')]).toEqual([parked, []]);
  expect(check.mock.calls.length).toBeLessThan(10);
  expect(
    testLogs()
      .lines('warn')
      .filter((line) => line.includes('may not check')),
  ).toHaveLength(warnings);
});
