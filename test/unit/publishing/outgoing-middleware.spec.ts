import { AsyncLocalStorage } from 'node:async_hooks';
import { defineEvent, defineQueue, type RabbitMiddleware } from 'nestjs-warren';
import { toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { rawClient, stopTime, watchedApp } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { errorOf } from '../../support/watched-app.js';

type Hook = NonNullable<RabbitMiddleware['outgoing']>;

const Jobs = defineQueue('jobs');
const Placed = defineEvent('placed', { exchange: 'orders' });

async function boot(outgoing: Hook, options: Parameters<typeof watchedApp>[0] = {}) {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  await raw.declareExchange('orders');
  await raw.bind('jobs', 'orders', '#');
  return { raw, ...(await watchedApp({ middleware: [{ outgoing }], ...options })) };
}

describe.each(['synchronous', 'asynchronous'])('a hook that is %s', (kind) => {
  const hook = (change: Hook): Hook => (kind === 'synchronous' ? change : async (...args) => change(...args));

  test("runs once on every way out, in the sender's context and on the original route", async () => {
    const way = new AsyncLocalStorage<string>();
    const { publisher, rpc, raw } = await boot(
      hook(({ routingKey, ...envelope }, info) => ({
        ...envelope,
        routingKey,
        body: Buffer.from(`${way.getStore()} ${info.kind} ${routingKey} ${envelope.body.toString()}`),
      })),
    );

    await way.run('send', () => publisher.send(Jobs, 1));
    await way.run('delayed', () => publisher.send(Jobs, 2, { delayMs: 100 }));
    await way.run('emit', () => publisher.emit(Placed, 3));
    await way.run('publish', () => publisher.publish('orders', 'key', 4));
    await way.run('bulk', async () => await publisher.publishAll([{ contract: Jobs, payload: 5 }]));
    await way.run('tx', () => publisher.transaction((tx) => tx.send(Jobs, 6)));
    void way.run('call', () =>
      errorOf(
        rpc
          .call('jobs', 7)
          .pipe(toArray())
          .forEach(() => {}),
      ),
    );

    expect((await raw.takeMany('jobs', 7)).map(({ text }) => text).sort()).toEqual([
      'bulk publish jobs 5',
      'call request jobs 7',
      'delayed publish jobs 2',
      'emit publish placed 3',
      'publish publish key 4',
      'send publish jobs 1',
      'tx publish jobs 6',
    ]);
    await raw.deleteQueue('jobs');
  });

  test('fails only its own message when it throws, or gives what would close the channel', async () => {
    const faults: Record<string, Hook> = {
      throws: () => {
        throw new Error('no key');
      },
      header: ({ properties }) => void (properties.headers = { n: NaN }),
      cc: ({ properties }) => void (properties.headers = { CC: 'other' }),
      expiration: ({ properties }) => void (properties.expiration = 'soon'),
      type: ({ properties }) => void (properties.type = 'x'.repeat(256)),
      replyTo: ({ properties }) => void (properties.replyTo = 'amq.rabbitmq.reply-to'),
    };
    const { publisher, raw, notices } = await boot(
      hook((...args) => faults[args[0].body.toString()]?.(...args)),
    );

    const bodies = ['first', ...Object.keys(faults), 'last'];
    const errors = await Promise.all(bodies.map((body) => errorOf(publisher.send('jobs', body))));

    expect(errors.map((error) => error && `${error.code} ${error.maybeDelivered}`)).toEqual(
      bodies.map((body) => (body in faults ? 'INVALID_MESSAGE false' : undefined)),
    );
    expect(errors[1]?.message).toMatch(/outgoing middleware: no key/);
    await expect(
      publisher.transaction((tx) => Promise.all([tx.send('jobs', 'lost'), tx.send('jobs', 'throws')])),
    ).rejects.toThrow('no key');
    expect(await raw.depth('jobs')).toBe(2);
    expect(notices).toEqual([]);
  });

  test('decides the size that maxMessageBytes applies to', async () => {
    const Documents = defineQueue('jobs', { payload: z.object({ text: z.string() }) });
    const { publisher, raw } = await boot(
      hook(
        (envelope) =>
          void (envelope.body = envelope.body.length > 1000 ? Buffer.from('id') : Buffer.alloc(1001)),
      ),
      { maxMessageBytes: 1000 },
    );

    await publisher.send(Documents, { text: 'x'.repeat(5000) });

    expect((await raw.take('jobs')).text).toBe('id');
    expect(await errorOf(publisher.send(Documents, { text: '' }))).toMatchObject({
      code: 'TOO_LARGE',
      maybeDelivered: false,
    });
  });
});

test('hooks that finish in reverse keep the order for their queue, and hold up no other queue', async () => {
  const waiting: (() => void)[] = [];
  const { publisher, raw } = await boot(({ routingKey }) =>
    routingKey === 'jobs' ? new Promise<void>((resolve) => waiting.push(resolve)) : undefined,
  );

  const sent = [1, 2, 3].map((n) => publisher.send('jobs', n));
  await publisher.send(defineQueue('other'), 0);
  for (const finish of waiting.toReversed()) await new Promise((next) => (finish(), setImmediate(next)));
  await Promise.all(sent);

  expect((await raw.takeMany('jobs', 3)).map((message) => message.json())).toEqual([1, 2, 3]);
});

test('a hook that never ends counts against the buffer and the deadline, and its message is never sent', async () => {
  const waiting: (() => void)[] = [];
  const { publisher, raw } = await boot(
    ({ body }) =>
      body.toString() === 'slow' ? new Promise<void>((resolve) => waiting.push(resolve)) : undefined,
    { publisher: { maxBuffered: 2, timeoutMs: 200 } },
  );

  const errors = await Promise.all([1, 2, 3].map(() => errorOf(publisher.send('jobs', 'slow'))));
  expect(errors.map((error) => `${error?.code} ${error?.maybeDelivered}`)).toEqual([
    'TIMEOUT false',
    'TIMEOUT false',
    'BUFFER_FULL false',
  ]);
  expect(errors[0]?.message).toContain('outgoing middleware had not finished');
  expect(waiting).toHaveLength(2);
  await expect(publisher.transaction((tx) => tx.send('jobs', 'slow'))).rejects.toMatchObject({
    code: 'TIMEOUT',
    maybeDelivered: false,
  });

  for (const finish of waiting) finish();
  await Promise.all([1, 2].map(() => publisher.send('jobs', 'quick', { timeoutMs: 30_000 })));
  await until(async () => (await raw.depth('jobs')) === 2);
  expect((await raw.takeMany('jobs', 2)).map(({ text }) => text)).toEqual(['quick', 'quick']);
});

test('a hook never sees a message that its schema refuses', async () => {
  const seen: string[] = [];
  const Even = defineQueue('jobs', { payload: z.number().refine(async (n) => n % 2 === 0) });
  const { publisher } = await boot(({ body }) => void seen.push(body.toString()));

  const errors = await Promise.all([1, 2].map((n) => errorOf(publisher.send(Even, n))));

  expect(errors.map((error) => error?.code)).toEqual(['INVALID_MESSAGE', undefined]);
  expect(seen).toEqual(['2']);
});

test('an expiration that a hook sets does not cut a delay short', async () => {
  const { publisher, raw } = await boot(({ properties }) => void (properties.expiration = '1'));
  const pass = stopTime();

  await publisher.send('jobs', 1, { delayMs: 1000 });
  await pass(990);

  expect([await raw.depth('jobs'), await raw.depth('jobs.wait.1000')]).toEqual([0, 1]);
  await pass(20);
  expect((await raw.take('jobs')).json()).toBe(1);
});
