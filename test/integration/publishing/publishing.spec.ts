import { defineEvent, defineQueue, Publisher, RabbitError } from 'nestjs-warren';
import { catchError, lastValueFrom, map, of, retry } from 'rxjs';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, until } from '../../support/index.js';
import { errorOf } from '../../support/recorder.js';

async function setUp(options?: NonNullable<Parameters<typeof bootApp>[0]>['options']) {
  const [app, raw] = [await bootApp({ options }), await rawClient()];
  await raw.declareQueue('jobs');
  return { app, raw, publisher: app.get(Publisher) };
}

test('a message goes once, with no subscriber or with many, and stays awaitable through pipe()', async () => {
  const { publisher, raw } = await setUp();
  void publisher.send('jobs', 'unobserved');
  const sent = publisher.send('jobs', 'observed', { messageId: 'm' });
  const receipts = await Promise.all([
    sent,
    sent.catch(() => {}),
    sent.finally(() => {}),
    lastValueFrom(sent),
  ]);
  expect(receipts).toEqual(Array(4).fill({ messageId: 'm', correlationId: 'm' }));
  expect(await sent.pipe(map(({ messageId }) => messageId)).pipe(map((id) => `${id}!`))).toBe('m!');
  expect((await raw.takeMany('jobs', 2)).map(({ text }) => text)).toEqual(['unobserved', 'observed']);
  expect(await raw.depth('jobs')).toBe(0);
});

test('a failure is logged only when nobody observes it', async () => {
  const { publisher, app } = await setUp();
  expect(
    await publisher.send('seen', {}).pipe(
      retry(2),
      catchError((error) => of(error.code)),
    ),
  ).toBe('UNROUTABLE');
  await errorOf(publisher.send('seen', 1n));
  void publisher.send('unseen', { card: '4111-1111' });
  void publisher.send('unseen', 1n).pipe(map(String));
  await expect
    .poll(() => app.logs.lines('error'))
    .toEqual([expect.stringContaining('INVALID_MESSAGE'), expect.stringMatching(/UNROUTABLE.*"unseen"/)]);
  expect(app.logs.matching('4111-1111')).toEqual([]);
});

test('of concurrent publishes with one id, exactly those with an unbound key fail; the rest keep order', async () => {
  const { publisher, raw } = await setUp();
  await raw.declareExchange('x');
  await raw.bind('jobs', 'x', 'bound');
  const arrived = await raw.collect('jobs');
  const numbers = [...Array(300).keys()];
  const isBound = (n: number) => n % 3 > 0 && n % 7 > 0;
  const results = await Promise.all(
    numbers.map((n) =>
      publisher.publish('x', isBound(n) ? 'bound' : 'unbound', n, { messageId: 'same' }).then(
        () => 'sent',
        (error) => `${error instanceof RabbitError} ${error.code} ${error.maybeDelivered}`,
      ),
    ),
  );
  expect(results).toEqual(numbers.map((n) => (isBound(n) ? 'sent' : 'true UNROUTABLE false')));
  await expect.poll(() => arrived.map((message) => message.json())).toEqual(numbers.filter(isBound));
});

test('send and publish are mandatory and emit is not, unless the options say otherwise', async () => {
  const { publisher } = await setUp();
  const Event = defineEvent('e', { exchange: 'events' });
  const results = [
    publisher.emit(Event, {}),
    publisher.emit(Event, {}, { mandatory: true }),
    publisher.send('missing', {}),
    publisher.send('missing', {}, { mandatory: false }),
    publisher.publish('missing', 'k', {}),
  ].map((sent) => sent.then(() => 'sent').catch(({ code }) => code));
  expect(await Promise.all(results)).toEqual([
    'sent',
    'UNROUTABLE',
    'UNROUTABLE',
    'sent',
    'EXCHANGE_NOT_FOUND',
  ]);
});

test("a contract's queue is declared on first use, and again after it is deleted", async () => {
  const { publisher, raw } = await setUp();
  const Emails = defineQueue('emails');
  for (const id of [1, 2]) {
    await publisher.send(Emails, id);
    expect((await raw.take('emails')).json()).toBe(id);
    await raw.deleteQueue('emails');
  }
});

test('a payload is validated as its receiver will decode it, and is sent untransformed', async () => {
  const { publisher, raw } = await setUp();
  const Dated = defineQueue('jobs', { payload: z.object({ at: z.date() }) });
  expect(await errorOf(publisher.send(Dated, { at: new Date(0) }))).toMatchObject({
    code: 'INVALID_MESSAGE',
    maybeDelivered: false,
  });
  const payload = z.object({ at: z.coerce.date(), euros: z.number().transform((n) => n * 100) });
  await publisher.send(defineQueue('jobs', { payload }), { at: new Date(0), euros: 2 });
  expect((await raw.take('jobs')).json()).toEqual({ at: '1970-01-01T00:00:00.000Z', euros: 2 });
});

test('options become AMQP properties', async () => {
  const { publisher, raw } = await setUp();
  const same = {
    messageId: 'm',
    correlationId: 'c',
    priority: 3,
    contentType: 'text/csv',
    type: 't',
    appId: 'a',
    userId: 'guest',
    timestamp: 5,
    replyTo: 'r',
  };
  await publisher.send('jobs', 'a,b', {
    ...same,
    headers: { tenant: 7 },
    expirationMs: 600_000,
    persistent: false,
  });
  const expected = { ...same, headers: { tenant: 7 }, expiration: '600000', deliveryMode: 1 };
  expect((await raw.take('jobs')).properties).toMatchObject(expected);
});

test('what cannot be sent is refused before it is written, and harms no other message', async () => {
  const { publisher, raw, app } = await setUp({ maxMessageBytes: 100 });
  const refused = [
    ['TOO_LARGE', publisher.send('jobs', 'x'.repeat(101))],
    ['TOO_LARGE', publisher.send('jobs', 1, { headers: { big: 'x'.repeat(70_000) } })],
    ['INVALID_MESSAGE', publisher.send('jobs', 1, { headers: { at: new Date() } })],
    ['INVALID_MESSAGE', publisher.send('jobs', 1, { expiration: 5 } as object)],
    ['INVALID_MESSAGE', publisher.send(undefined as never, 1)],
    ['INVALID_MESSAGE', publisher.publish('', 'k'.repeat(256), 1)],
    ['CONFIG', publisher.send(defineQueue(undefined as never), 1)],
    ['ABORTED', publisher.send('jobs', 1, { signal: AbortSignal.abort() })],
  ] as const;
  for (const [code, sent] of refused)
    expect(await errorOf(sent)).toMatchObject({ code, maybeDelivered: false });
  await publisher.send('jobs', 1);
  await app.close();
  expect(await errorOf(publisher.send('jobs', 1))).toMatchObject({ code: 'CLOSED', maybeDelivered: false });
  expect(await raw.depth('jobs')).toBe(1);
});

test('a nack through an exchange is not sent again, since another queue may have the message', async () => {
  const { publisher, raw } = await setUp();
  await raw.declareQueue('full', { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } });
  await raw.declareExchange('x', 'fanout');
  for (const queue of ['jobs', 'full']) await raw.bind(queue, 'x', '');
  expect(await errorOf(publisher.send('full', 1))).toMatchObject({ code: 'NACKED', maybeDelivered: false });
  expect(await errorOf(publisher.publish('x', '', 1))).toMatchObject({
    code: 'NACKED',
    maybeDelivered: true,
  });
  expect(await raw.depth('jobs')).toBe(1);
});

test('send tries a nacked message again', async () => {
  const { publisher, raw } = await setUp({ publisher: { sendAttempts: 1000 } });
  await raw.declareQueue('full', { arguments: { 'x-max-length': 1, 'x-overflow': 'reject-publish' } });
  await publisher.send('full', 1);
  const second = publisher.send('full', 2);
  await publisher.send('jobs', 'written after it');
  expect((await raw.takeMany('full', 2)).map(({ text }) => text)).toEqual(['1', '2']);
  await second;
});

test('with confirms off, messages still arrive, and closing waits for those that nobody awaited', async () => {
  const { publisher, raw, app } = await setUp({ publisher: { confirms: false } });
  for (let n = 0; n < 50; n++) void publisher.send('jobs', n);
  await app.close();
  expect(await until(async () => (await raw.depth('jobs')) === 50)).toBe(true);
});
