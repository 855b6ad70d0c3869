import { Consumer, type ConsumerOptions } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';
import { fail, recorder } from '../../support/recorder.js';

const on = (key: string, options?: ConsumerOptions) =>
  Consumer({ queue: 'jobs', bindings: [{ exchange: 'x', type: 'topic', routingKeys: [key] }], ...options });

test('a message that no handler matches is parked, and the next is handled', async () => {
  const providers = ['a', 'b'].map((key) => recorder(on(key, { prefetch: 1 }), undefined, key));
  const [, raw] = [await bootApp({ providers }), await rawClient()];
  await raw.bind('jobs', 'x', 'old');
  await raw.publish('x', 'old', 1);
  await raw.publish('x', 'b', 2);
  expect((await raw.take('jobs.poison')).headers).toMatchObject({
    'X-Poison-Reason': 'unhandled',
    'X-Original-Routing-Key': 'old',
  });
  await expect.poll(() => providers.map((provider) => provider.payloads())).toEqual([[], [2]]);
  expect(await raw.consumerCount('jobs')).toBe(1);
});

test('each handler gets only its own messages, after a retry too', async () => {
  const retry = { delaysMs: [50] };
  const [A, B] = ['a', 'b'].map((key) =>
    recorder(on(key, { retry }), (_, ctx) => ctx.attempt < 3 && fail(), key),
  );
  const [, raw] = [await bootApp({ providers: [A!, B!] }), await rawClient()];
  for (const key of ['a', 'b']) await raw.publish('x', key, { key });
  await until(() => A!.runs.length + B!.runs.length === 6);
  const routes = [A!, B!].map(({ runs }) =>
    runs.map(({ payload, ctx }) => ctx.exchange + ctx.routingKey + payload.key),
  );
  expect(routes).toEqual([Array(3).fill('xaa'), Array(3).fill('xbb')]);
});

test('the most specific pattern wins, fanout and headers go by exchange, and the rest falls back', async () => {
  const bound = (binding: NonNullable<ConsumerOptions['bindings']>[number]) =>
    Consumer({ queue: 'jobs', bindings: [binding] });
  const decorators = {
    any: on('#'),
    deep: on('order.#'),
    one: on('order.*'),
    exact: on('order.paid'),
    fanout: bound({ exchange: 'f', type: 'fanout' }),
    headers: bound({ exchange: 'h', type: 'headers', arguments: { format: 'pdf' } }),
    fallback: Consumer({ queue: 'jobs' }),
  };
  const providers = Object.entries(decorators).map(([name, decorator]) =>
    recorder(decorator, undefined, name),
  );
  const [, raw] = [await bootApp({ providers }), await rawClient()];
  const routes = [
    ['x', 'user'],
    ['x', 'order.a.b'],
    ['x', 'order.new'],
    ['x', 'order.paid'],
    ['f', 'order.paid'],
    ['h', 'k'],
    ['', 'jobs'],
  ];
  for (const [index, [exchange, key]] of routes.entries())
    await raw.publish(exchange!, key!, index, { headers: { format: 'pdf' } });
  await expect
    .poll(() => providers.map((provider) => provider.payloads()))
    .toEqual(routes.map((_, index) => [index]));
});

test("a queue's only handler gets messages that match none of its bindings", async () => {
  const Worker = recorder(on('a'));
  const [, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  await raw.send('jobs', 1);
  await expect.poll(() => Worker.payloads()).toEqual([1]);
});
