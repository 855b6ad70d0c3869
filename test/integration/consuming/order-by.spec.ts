import { once } from 'node:events';
import { Injectable } from '@nestjs/common';
import { Consumer, type ConsumerOptions, MessageContext, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, startProxy, type TestApp, until } from '../../support/index.js';

/** Messages are named like `a1`: the key, then the place within it. */
async function orderedApp(
  options: ConsumerOptions,
  handle: (name: string, ctx: MessageContext) => unknown,
  url?: string,
) {
  @Injectable()
  class Ledger {
    @Consumer({ queue: 'ledger', orderBy: (name: string) => name[0], ...options })
    post(name: string, ctx: MessageContext) {
      return handle(name, ctx);
    }
  }
  return bootApp({ providers: [Ledger], options: url ? { url } : {} });
}

const send = (app: TestApp, names: string[]) =>
  Promise.all(names.map((name) => app.get(Publisher).send('ledger', name)));

function gate() {
  let open!: () => void;
  return { opened: new Promise<void>((resolve) => (open = resolve)), open };
}

test('other keys go on while one is busy, and its own messages wait', async () => {
  const [started, slow] = [[] as string[], gate()];
  const app = await orderedApp({ concurrency: 2, prefetch: 10 }, async (name) => {
    started.push(name);
    if (name === 'a1') await slow.opened;
  });

  await send(app, ['a1', 'a2', 'a3', 'b1', 'b2', 'c1']);

  await expect.poll(() => started.toSorted()).toEqual(['a1', 'b1', 'b2', 'c1']);
  slow.open();
  await expect.poll(() => started.slice(4)).toEqual(['a2', 'a3']);
});

test('a failing message is retried in place, and its key goes on once it is parked', async () => {
  const runs: string[] = [];
  const app = await orderedApp({ retry: { maxAttempts: 3, delaysMs: [20] } }, (name, { attempt }) => {
    runs.push(`${name}:${attempt}`);
    if (name === 'a2' || (name === 'a1' && attempt === 1)) throw new Error('not now');
  });

  await send(app, ['a1', 'a2', 'a3']);

  await expect.poll(() => runs).toEqual(['a1:1', 'a1:2', 'a2:1', 'a2:2', 'a2:3', 'a3:1']);
  const raw = await rawClient();
  expect((await raw.take('ledger.poison')).text).toBe('a2');
  expect(await raw.queueExists('ledger.wait.20')).toBe(false);
});

test('slow asynchronous validation does not change the order', async () => {
  const [handled, slow] = [[] as string[], gate()];
  const payload = z.string().refine(async (name) => {
    if (name === 'a1') await slow.opened;
    if (name === 'a3') setImmediate(slow.open);
    return true;
  });
  const app = await orderedApp({ payload }, (name) => void handled.push(name));

  await send(app, ['a1', 'a2', 'a3']);

  await expect.poll(() => handled).toEqual(['a1', 'a2', 'a3']);
});

test('a handler that outlives its timeout keeps its key until it returns', async () => {
  const [events, stuck] = [[] as string[], gate()];
  const app = await orderedApp({ timeoutMs: 50, retry: { maxAttempts: 1 } }, (name) => {
    events.push(name);
    return name === 'a1' ? stuck.opened.then(() => events.push('a1 returned')) : undefined;
  });

  await send(app, ['a1', 'a2']);
  await (await rawClient()).take('ledger.poison');
  await send(app, ['b1']);
  await until(() => events.includes('b1'));
  stuck.open();

  await expect.poll(() => events).toEqual(['a1', 'b1', 'a1 returned', 'a2']);
});

test('a key function that throws parks the message', async () => {
  const app = await orderedApp({ orderBy: (name) => name.account.id }, () => {});

  await send(app, ['a1']);

  const { headers } = await (await rawClient()).take('ledger.poison');
  expect(headers).toMatchObject({
    'X-Poison-Reason': 'invalid',
    'X-Poison-Error': expect.stringContaining('orderBy'),
  });
});

test('after a reconnect, a key goes on from the message that was running', async () => {
  const [started, proxy] = [[] as string[], await startProxy()];
  const handle = async (name: string, { redelivered, signal }: MessageContext) => {
    started.push(name);
    if (name === 'a1' && !redelivered) await once(signal, 'abort');
  };
  const app = await orderedApp({}, handle, proxy.url);
  await send(app, ['a1', 'a2', 'a3', 'a4']);
  await until(() => started.length === 1);

  proxy.cut();

  await expect.poll(() => started).toEqual(['a1', 'a1', 'a2', 'a3', 'a4']);
});

test('with a single active consumer, order holds when one instance hands over to another', async () => {
  const [events, slow] = [[] as string[], gate()];
  const options = { queueOptions: { singleActiveConsumer: true }, concurrency: 4 };
  const first = await orderedApp(options, async (name, { signal }) => {
    events.push(`first ${name}`);
    if (name === 'a3') await slow.opened;
    signal.throwIfAborted();
    if (name === 'a3') events.push('first finished a3');
  });
  const second = await orderedApp(options, (name) => void events.push(`second ${name}`));
  const names = Array.from({ length: 30 }, (_, place) => `a${place + 1}`);
  await send(second, names.slice(0, -1));
  await until(() => events.includes('first a3'));

  const closed = first.close();
  // A round trip, in which a consumer that was cancelled too early would hand over.
  await send(second, names.slice(-1));
  slow.open();
  await closed;

  await expect
    .poll(() => events)
    .toEqual([
      ...names.slice(0, 3).map((name) => `first ${name}`),
      'first finished a3',
      ...names.slice(3).map((name) => `second ${name}`),
    ]);
});
