import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { Socket } from 'node:net';
import { connect, type ChannelModel } from 'amqplib';
import { Consumer, type MessageContext, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { expect, onTestFinished, test, vi } from 'vitest';
import { AmqplibChannel } from '../../../lib/transport/amqplib/amqplib-channel.js';
import { fastWriter } from '../../../lib/transport/amqplib/amqplib-internals.js';
import { FieldDecoder } from '../../../lib/transport/frames/field-decoder.js';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';

test("a tick's small publishes leave in one socket write", async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  const sockets: Socket[] = [];
  const note = (event: unknown) => void sockets.push((event as { socket: Socket }).socket);
  subscribe('net.client.socket', note);
  const publisher = (await bootApp().finally(() => unsubscribe('net.client.socket', note))).get(Publisher);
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

async function openModel() {
  const model = await connect((await testVhost()).url);
  onTestFinished(() => model.close());
  return model;
}

test('the installed amqplib lets publishes be encoded directly', async () => {
  const model = await openModel();
  const writer = fastWriter(model);

  expect(writer?.publisherFor(await model.createConfirmChannel())).toBeTypeOf('function');
});

test('an amqplib that is built otherwise publishes and confirms through its own writer', async () => {
  const [model, raw] = [await openModel(), await rawClient()];
  await raw.declareQueue('jobs');
  const writer = fastWriter({ connection: {} } as ChannelModel);
  const host = { writer, timeoutMs: 30_000, frameLimit: Infinity, failure: undefined, isBlocked: false };
  const confirmed: number[] = [];
  const events = { confirmed: (sequence: number) => void confirmed.push(sequence) };
  const channel = new AmqplibChannel(await model.createConfirmChannel(), 'confirm', events, host);

  channel.publish({
    exchange: '',
    routingKey: 'jobs',
    body: Buffer.from('plain'),
    properties: {},
    mandatory: true,
  });

  expect(writer).toBeUndefined();
  await until(() => confirmed.includes(1));
  expect((await raw.take('jobs')).text).toBe('plain');
});

test('deliveries and confirms are decoded in place, and a kept body outlasts later reads', async () => {
  const kept: Buffer[] = [];
  class Keeper {
    @Consumer({ queue: 'jobs', concurrency: 1 })
    keep(_: unknown, ctx: MessageContext) {
      kept.push(ctx.raw);
    }
  }
  const publisher = (await bootApp({ providers: [Keeper] })).get(Publisher);
  const spies = (['delivery', 'confirm'] as const).map((name) => vi.spyOn(FieldDecoder.prototype, name));
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
  const bodies = [0, 10, 70_000, 20, 400_000, 30].map((size, n) => Buffer.alloc(size, `body ${n}`));

  for (const body of bodies) await publisher.send('jobs', body);
  await until(() => kept.length === bodies.length);

  expect(kept.map((body, at) => body.equals(bodies[at]!))).not.toContain(false);
  for (const spy of spies) expect(spy.mock.calls.length).toBeGreaterThanOrEqual(bodies.length);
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
