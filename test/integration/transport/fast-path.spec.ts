import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Consumer, type MessageContext, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { expect, onTestFinished, test, vi } from 'vitest';
import { TESTED_VERSIONS } from '../../../lib/broker/amqplib/amqplib-internals.js';
import { bootApp, projectRoot, rawClient, startProxy, testLogs, until } from '../../support/index.js';
import { repeatedAfterStall } from '../../support/stalls.js';

const fastPathLines = () => testLogs().matching('fast path');

test("a tick's small publishes leave in one socket write", async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  const sockets: Socket[] = [];
  const note = (event: unknown) => void sockets.push((event as { socket: Socket }).socket);
  subscribe('net.client.socket', note);
  const publisher = (
    await bootApp({ options: { fastPath: true } }).finally(() => unsubscribe('net.client.socket', note))
  ).get(Publisher);
  // The first verifies the exchange, and the second opens the shared channel.
  for (const first of [1, 2]) await publisher.send('jobs', first);
  const writes = sockets.map((socket) => vi.spyOn(socket, 'write'));

  const sends = Array.from({ length: 50 }, (_, n) =>
    publisher.send('jobs', { n }, n % 2 ? { headers: { n } } : {}),
  );
  await Promise.all(sends);

  const carrying = writes
    .flatMap((write) => write.mock.calls)
    .filter(([bytes]) => Buffer.from(bytes).includes('{"n":'));
  expect(carrying).toHaveLength(1);
  expect(await raw.depth('jobs')).toBe(52);
});

test('the installed amqplib is pinned, and is one that the fast path is tested with', async () => {
  const { dependencies } = JSON.parse(readFileSync(join(projectRoot, 'package.json'), 'utf8'));

  await bootApp({ options: { fastPath: true } });

  expect(TESTED_VERSIONS).toContain(dependencies.amqplib);
  expect(fastPathLines()).toEqual([]);
});

/** Sends a message to itself, and gives the handler's view of a header that only the fast path reads exactly. */
async function longHeaderAsRead(fastPath: boolean) {
  const seen: unknown[] = [];
  class Reader {
    @Consumer({ queue: 'jobs' })
    read(_: unknown, ctx: MessageContext) {
      seen.push(ctx.headers.id);
    }
  }
  const app = await bootApp({ providers: [Reader], options: { fastPath } });
  await app.get(Publisher).send('jobs', 1, { headers: { id: { '!': 'long', value: '9007199254740993' } } });
  return until(() => seen[0]);
}

test('with fastPath off, amqplib carries the messages, and one line says so', async () => {
  expect(await longHeaderAsRead(false)).toBe(2 ** 53);
  expect(fastPathLines()).toEqual([expect.stringContaining('is turned off')]);
});

test('an amqplib that was not tested carries the messages itself, and one line names its version', async () => {
  const tested = (TESTED_VERSIONS as string[]).splice(0, Infinity, '0.0.1');
  onTestFinished(() => void (TESTED_VERSIONS as string[]).splice(0, Infinity, ...tested));

  expect(await longHeaderAsRead(true)).toBe(2 ** 53);
  expect(fastPathLines()).toEqual([expect.stringMatching(/amqplib 0\.0\.1, and \d+\.\d+\.\d+ is installed/)]);
});

test(
  'a connection that gets nothing but messages outlives its heartbeat',
  repeatedAfterStall(500),
  async () => {
    let handled = 0;
    class Slow {
      @Consumer({ queue: 'jobs', concurrency: 1, prefetch: 1 })
      async handle() {
        await sleep(50);
        handled++;
      }
    }
    const proxy = await startProxy();
    const app = await bootApp({
      providers: [Slow],
      options: { url: proxy.url, heartbeatSeconds: 1, fastPath: true },
    });
    const connections = proxy.accepted;

    await Promise.all(Array.from({ length: 70 }, (_, n) => app.get(Publisher).send('jobs', n)));

    await until(() => handled >= 70);
    expect(proxy.accepted).toBe(connections);
  },
);

test('a malformed frame ends the connection with its reason, and the app connects again', async () => {
  const proxy = await startProxy();
  const sockets = new Set<Socket>();
  proxy.tap = (_, socket) => void sockets.add(socket);
  const app = await bootApp({ options: { url: proxy.url, fastPath: true } });
  await (await rawClient()).declareQueue('jobs');

  for (const socket of sockets) socket.write(Buffer.from('0800000000000000', 'hex'));

  await until(() => testLogs().matching('without its end byte').length > 0);
  await expect(app.get(Publisher).send('jobs', 1)).resolves.toBeDefined();
});

test('a kept body outlasts later reads', async () => {
  const kept: Buffer[] = [];
  class Keeper {
    @Consumer({ queue: 'jobs', concurrency: 1 })
    keep(_: unknown, ctx: MessageContext) {
      kept.push(ctx.raw);
    }
  }
  const publisher = (await bootApp({ providers: [Keeper] })).get(Publisher);
  const bodies = [0, 10, 70_000, 20, 400_000, 9_000_000, 30].map((size, n) =>
    Buffer.alloc(size, `body ${n}`),
  );

  for (const body of bodies) await publisher.send('jobs', body);
  await until(() => kept.length === bodies.length);

  expect(kept.map((body, at) => body.equals(bodies[at]!))).not.toContain(false);
});

test('thousands of calls in flight, large and small, quick and slow, get their own replies', async () => {
  class Echo {
    @RpcHandler({ queue: 'echo', concurrency: 1000 })
    async echo(request: { n: number }) {
      // Some stay while many later ones come and go.
      if (request.n % 500 === 0) await new Promise((resolve) => setTimeout(resolve, 200));
      return request;
    }
  }
  const rpc = (await bootApp({ providers: [Echo] })).get(RpcClient);
  const requests = Array.from({ length: 3000 }, (_, n) => ({ n, note: 'n'.repeat(n % 100 ? 200 : 20_000) }));

  const replies = await Promise.all(requests.map((request) => rpc.call('echo', request)));

  expect(replies).toEqual(requests);
});
