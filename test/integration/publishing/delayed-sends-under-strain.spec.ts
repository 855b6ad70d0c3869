import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { defineQueue } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { rawClient, until } from '../../support/index.js';
import { errorOf, proxiedApp, watchedApp } from '../../support/watched-app.js';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc') as () => void;

test('delayed sends share their checks, and open no channel each', async () => {
  const { publisher, wire } = await proxiedApp();
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  const count = (method: string) => wire.sent.filter((sent) => sent.method === method).length;

  await Promise.all(Array.from({ length: 500 }, (_, n) => publisher.send('jobs', n, { delayMs: 600_000 })));

  expect(count('channel.open')).toBeLessThan(15);
  expect(count('queue.declare')).toBeLessThan(15);
  await expect.poll(() => raw.depth('jobs.wait.600000')).toBe(500);
  await raw.deleteQueue('jobs');
  expect(await errorOf(publisher.send('jobs', 0, { delayMs: 600_000 }))).toMatchObject({
    code: 'UNROUTABLE',
    maybeDelivered: false,
  });
});

test('delayed sends that failed in an outage leave nothing behind', async () => {
  const { publisher, wire, proxy, health, whenUp } = await proxiedApp({
    publisher: { maxBuffered: 10 },
    recovery: { initialMs: 20, maxMs: 50 },
  });
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  proxy.refuse();
  await until(() => Object.values(health().connections).every((state) => state === 'down'));
  const abort = new AbortController();
  const send = () => {
    const result = publisher.send('jobs', 1, { delayMs: 1000, signal: abort.signal, timeoutMs: 600_000 });
    return { held: new WeakRef(result), code: errorOf(result).then((error) => error?.code) };
  };

  const sends = Array.from({ length: 300 }, send);
  abort.abort();

  expect(new Set(await Promise.all(sends.map(({ code }) => code)))).toEqual(
    new Set(['BUFFER_FULL', 'ABORTED']),
  );
  // An error's stack may keep a few alive.
  await until(() => (collectGarbage(), sends.filter(({ held }) => held.deref() !== undefined).length < 20));
  await proxy.resume();
  await whenUp();
  await publisher.send(defineQueue('other'), 1);
  expect(wire.sent.filter(({ text }) => text.includes('jobs'))).toEqual([]);
});

test('a delayed send through a republish exchange binds its queue again after that was deleted', async () => {
  const { publisher } = await watchedApp({ consumers: { republishExchange: 'again' } });
  const raw = await rawClient();
  const Jobs = defineQueue('jobs');
  await publisher.send(Jobs, 1, { delayMs: 100 });
  await raw.take('jobs');

  await raw.deleteQueue('jobs');
  await publisher.send(Jobs, 2, { delayMs: 100 });

  expect((await raw.take('jobs')).json()).toBe(2);
});
