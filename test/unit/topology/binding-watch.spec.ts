import { defineEvent, RabbitError } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { upkeepRig } from '../../support/upkeep.js';

const Placed = defineEvent<number>('order.placed', { exchange: 'orders' });

async function withSubscribers(type: 'topic' | undefined) {
  const rig = upkeepRig();
  const handled: string[] = [];
  const subscribe = async (queue: string) => {
    const app = await rig.boot();
    const bindings = [{ exchange: 'orders', type, routingKeys: ['#'] }];
    await app.consumers.subscribe({ queue, bindings }, (id) => void handled.push(`${queue} ${id}`));
    return app;
  };
  const billing = await subscribe('billing');
  await subscribe('mail');
  const operator = await rig.boot();
  await rig.advance(30_000);
  rig.calls.length = 0;
  return { ...rig, billing, operator, handled };
}

test('at rest, a subscriber makes one read for each exchange every five seconds, and no write', async () => {
  const { advance, calls } = await withSubscribers('topic');

  await advance(60_000);

  const onExchanges = calls.filter(
    ({ method, subject }) => /Exchange|bind/.test(method) && !subject.name?.endsWith('.warren-pause'),
  );
  expect(onExchanges.map(({ method, subject }) => `${method} ${subject}`)).toEqual(
    Array(2 * 12).fill('checkExchange orders.warren-marker'),
  );
});

test("bindings are back within ten seconds of each deletion that nobody saw, RabbitAdmin's too", async () => {
  const { advance, billing, operator, handled, host } = await withSubscribers('topic');
  await billing.admin.declareQueue('audit');
  await billing.admin.bind({ exchange: 'orders', queue: 'audit', routingKey: '#' });

  for (const id of [1, 2, 3, 4]) {
    await operator.admin.deleteExchange('orders');
    await operator.admin.declareExchange('orders');
    await advance(10_000);
    await operator.publisher.emit(Placed, id);
    await advance(250);
    expect(handled.splice(0).sort()).toEqual([`billing ${id}`, `mail ${id}`]);
  }
  expect(host.queues.get('audit')?.ready).toHaveLength(4);
});

test('a binding that meets a second deletion of its exchange is made at the next look', async () => {
  const { advance, operator, handled, intercept } = await withSubscribers('topic');
  await operator.admin.deleteExchange('orders');
  await operator.admin.declareExchange('orders');
  let hasMet = false;
  const withoutExchange = async (call: () => Promise<void>) => {
    hasMet = true;
    await operator.admin.deleteExchange('orders');
    await call().finally(() => operator.admin.declareExchange('orders'));
  };
  intercept((method, _, call) => (method === 'bind' && !hasMet ? withoutExchange(call) : call()));

  await advance(10_000);
  await operator.publisher.emit(Placed, 1);
  await advance(250);

  expect([hasMet, handled.sort()]).toEqual([true, ['billing 1', 'mail 1']]);
});

test('subscribers that may not create the exchange bind again when its owner has', async () => {
  const { advance, operator, handled, intercept } = await withSubscribers('topic');
  let isOwner = false;
  intercept((method, subject, call) =>
    method === 'declareExchange' && subject.name === 'orders' && !isOwner
      ? Promise.reject(new RabbitError('ACCESS_REFUSED', 'ACCESS_REFUSED - configure access refused'))
      : call(),
  );
  await operator.admin.deleteExchange('orders');
  await advance(30_000);

  isOwner = true;
  await operator.admin.declareExchange('orders');
  isOwner = false;
  await advance(10_000);
  await operator.publisher.publish('orders', 'order.placed', 1, { mandatory: false });
  await advance(250);

  expect(handled.sort()).toEqual(['billing 1', 'mail 1']);
});

test('a binding that an operator removes stays removed', async () => {
  const { advance, operator, handled } = await withSubscribers('topic');

  await operator.admin.unbind({ exchange: 'orders', queue: 'mail', routingKey: '#' });
  await advance(30_000);
  await operator.publisher.emit(Placed, 1);
  await advance(250);

  expect(handled).toEqual(['billing 1']);
});

test('an exchange whose type the subscribers do not know is left for its owner to create', async () => {
  const { advance, operator, handled, host } = await withSubscribers(undefined);

  await operator.admin.deleteExchange('orders');
  await advance(30_000);
  expect([host.exchanges.has('orders'), host.exchanges.has('orders.warren-marker')]).toEqual([false, false]);

  await operator.admin.declareExchange('orders', { type: 'fanout' });
  await advance(10_000);
  await operator.publisher.publish('orders', '', 1);
  await advance(250);
  expect(handled.sort()).toEqual(['billing 1', 'mail 1']);
});

test('two senders that find the exchange gone both wait, so neither outruns a subscriber', async () => {
  const { advance, boot: bootSender, operator, handled } = await withSubscribers(undefined);
  const [first, second] = [await bootSender(), await bootSender()];
  for (const { publisher } of [first, second]) await publisher.emit(Placed, 0);
  await advance(250);
  handled.length = 0;

  await operator.admin.deleteExchange('orders');
  const emits = [first.publisher.emit(Placed, 1)];
  await advance(1000);
  emits.push(second.publisher.emit(Placed, 2));
  await advance(11_000);
  await Promise.all(emits);

  expect(handled.sort()).toEqual(['billing 1', 'billing 2', 'mail 1', 'mail 2']);
});

test.each(['emit', 'publishAll', 'transaction'])(
  'on the test broker, %s reaches the subscribers at once',
  async (way) => {
    const { broker, publisher } = await boot();
    const { consumers } = await boot({}, broker);
    const handled: number[] = [];
    const bindings = [{ exchange: 'orders', routingKeys: ['#'] }];
    await consumers.subscribe({ queue: 'billing', bindings }, (id: number) => void handled.push(id));
    await publisher.emit(Placed, 1);

    broker.testConnection().host.exchanges.delete('orders');
    if (way === 'emit') await publisher.emit(Placed, 2);
    else if (way === 'publishAll') await publisher.publishAll([{ contract: Placed, payload: 2 }]);
    else await publisher.transaction((tx) => tx.emit(Placed, 2));
    await broker.idle();

    expect(handled).toEqual([1, 2]);
  },
);
