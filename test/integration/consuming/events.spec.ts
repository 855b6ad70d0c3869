import { defineEvent, EventHandler, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';
import { fail, recorder } from '../../support/recorder.js';

const Created = defineEvent('order.created', { exchange: 'orders', payload: z.object({ id: z.number() }) });
const Paid = defineEvent('order.paid', {
  exchange: 'payments',
  payload: z.object({ cents: z.coerce.number() }),
});

test('instances of a service share the events, and each service gets a copy', async () => {
  const [A, B, Other] = [1, 2, 3].map(() => recorder(EventHandler(Created)));
  const app = await bootApp({ providers: [A!], options: { serviceName: 'billing' } });
  await bootApp({ providers: [B!], options: { serviceName: 'billing' } });
  await bootApp({ providers: [Other!], options: { serviceName: 'shipping' } });
  const ids = [1, 2, 3, 4, 5, 6];
  for (const id of ids) await app.get(Publisher).emit(Created, { id });

  await expect.poll(() => Other!.payloads().map(({ id }) => id)).toEqual(ids);
  await expect
    .poll(() => new Set([...A!.payloads(), ...B!.payloads()].map(({ id }) => id)))
    .toEqual(new Set(ids));
  expect(A!.runs.length + B!.runs.length).toBe(6);
  expect(Math.min(A!.runs.length, B!.runs.length)).toBeGreaterThan(0);
});

test('a retry never reaches another group', async () => {
  const retry = { maxAttempts: 3, delaysMs: [50] };
  const Failing = recorder(EventHandler(Created, { group: 'a', retry }), () => fail(), 'Failing');
  const Healthy = recorder(EventHandler(Created, { group: 'b' }));
  const [app, raw] = [await bootApp({ providers: [Failing, Healthy] }), await rawClient()];
  await app.get(Publisher).emit(Created, { id: 1 });
  await raw.take('a.orders.order.created.poison');
  await app.get(Publisher).emit(Created, { id: 2 });
  await expect.poll(() => Healthy.payloads()).toEqual([{ id: 1 }, { id: 2 }]);
  expect(Failing.runs[2]!.ctx).toMatchObject({ attempt: 3, exchange: 'orders', routingKey: 'order.created' });
});

test('a group gets nothing from before its first start, and all since, under any class name', async () => {
  const publisher = (await bootApp()).get(Publisher);
  await publisher.emit(Created, { id: 1 });
  const [Before, After] = ['Before', 'After'].map((name) => recorder(EventHandler(Created), undefined, name));
  await (await bootApp({ providers: [Before!] })).close();
  await publisher.emit(Created, { id: 2 });
  await bootApp({ providers: [After!] });
  await expect.poll(() => [Before!.payloads(), After!.payloads()]).toEqual([[], [{ id: 2 }]]);
});

test('a pattern takes the events that match, and a list reads each by its own schema', async () => {
  const Pattern = recorder(EventHandler({ exchange: 'orders', pattern: 'order.*' }), undefined, 'Pattern');
  const List = recorder(EventHandler([Created, Paid], { queue: 'audit' }));
  const [app, raw] = [await bootApp({ providers: [Pattern, List] }), await rawClient()];
  await raw.publish('orders', 'order.line.added', { id: 0 });
  await app.get(Publisher).emit(Created, { id: 1 });
  await app.get(Publisher).emit(Paid, { cents: '250' });
  await raw.publish('payments', 'order.paid', { id: 3 });

  expect((await raw.take('audit.poison')).json()).toEqual({ id: 3 });
  expect(List.payloads()).toEqual([{ id: 1 }, { cents: 250 }]);
  await expect.poll(() => Pattern.payloads()).toEqual([{ id: 1 }]);
  expect(Pattern.runs[0]!.ctx.queue).toBe('test.orders.order.*');
});

test('broadcast reaches every instance, retries in place, and leaves nothing behind', async () => {
  const options = { broadcast: true, retry: { maxAttempts: 2, delaysMs: [20] } };
  const [A, B] = [
    recorder(EventHandler(Created, options)),
    recorder(EventHandler(Created, options), () => fail()),
  ];
  const apps = [await bootApp({ providers: [A] }), await bootApp({ providers: [B] })];
  await apps[0]!.get(Publisher).emit(Created, { id: 1 });
  await until(
    () => A.runs.length > 0 && apps[0]!.logs.matching('discarded as poison (attempts-exhausted)').length,
  );
  expect([A, B].map(({ runs }) => runs.map(({ ctx }) => ctx.attempt))).toEqual([[1], [1, 2]]);
  for (const app of apps) await app.close();
  await expect.poll(async () => (await testVhost()).queues()).toEqual([]);
});

test('an amqplib client reads an event as plain JSON, named by its key and its type', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  await raw.declareExchange('orders', 'topic', { durable: true });
  await raw.declareQueue('tap');
  await raw.bind('tap', 'orders', '#');
  await app.get(Publisher).emit(Created, { id: 1 });
  expect(await raw.take('tap')).toMatchObject({
    text: '{"id":1}',
    fields: { exchange: 'orders', routingKey: 'order.created' },
    properties: { type: 'order.created', contentType: 'application/json', deliveryMode: 2 },
  });
});
