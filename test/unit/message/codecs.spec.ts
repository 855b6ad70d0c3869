import { create, createRegistry, toBinary } from '@bufbuild/protobuf';
import { anyPack, AnySchema, TimestampSchema } from '@bufbuild/protobuf/wkt';
import { Injectable } from '@nestjs/common';
import {
  type Codec,
  Consumer,
  Consumers,
  defineQueue,
  defineRpc,
  Publisher,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { protobuf } from 'nestjs-warren/protobuf';
import { gunzipSync } from 'node:zlib';
import { lastValueFrom, toArray } from 'rxjs';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { type Order, OrderSchema } from '../../fixtures/order-message.js';
import { bootApp, outage, rawClient } from '../../support/in-memory.js';
import { until } from '../../support/index.js';

const Orders = defineQueue('orders', { payload: protobuf(OrderSchema) });
const Double = defineRpc('double', { request: protobuf(OrderSchema), response: protobuf(OrderSchema) });
const fields = { orderId: 'a', cents: 2n ** 60n };
const order = create(OrderSchema, fields);
const bytes = Buffer.from(toBinary(OrderSchema, order));

@Injectable()
class Till {
  readonly seen: Order[] = [];

  @Consumer(Orders)
  take(one: Order) {
    this.seen.push(one);
  }

  @RpcHandler(Double)
  double({ cents }: Order) {
    return { cents: cents * 2n };
  }
}

test('one handler takes the binary and the JSON form of a Protobuf message', async () => {
  const app = await bootApp({ providers: [Till] });
  const raw = await rawClient();
  const json = { order_id: 'a', cents: String(fields.cents), addedLater: true };
  await outage();

  for (const contentType of ['application/protobuf', 'Application/X-Protobuf; messageType=shop.Order'])
    await raw.send('orders', bytes, { contentType });
  for (const contentType of ['application/json; charset=utf-8', 'application/protobuf+json', undefined])
    await raw.send('orders', json, { contentType });
  await app.get(Publisher).send(Orders, fields, { compress: 'gzip' });

  await expect.poll(() => app.get(Till).seen).toEqual(Array(6).fill(order));
});

test('a Protobuf contract sends binary, or JSON on request, and refuses other values', async () => {
  const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];

  await publisher.send(Orders, order);
  await publisher.send(Orders, fields, { contentType: 'application/json' });

  const [binary, json] = await raw.takeMany('orders', 2);
  expect([binary!.properties.contentType, binary!.content]).toEqual(['application/protobuf', bytes]);
  expect(json!.json()).toEqual({ orderId: 'a', cents: String(fields.cents) });
  for (const wrong of ['text', undefined, create(TimestampSchema), { cents: 'secret' }]) {
    await expect(publisher.send(Orders, wrong as never)).rejects.toMatchObject({
      code: 'INVALID_MESSAGE',
      message: expect.not.stringContaining('secret'),
    });
  }
  expect(() => protobuf(order as never)).toThrow(/generated schema/);
});

test('a contract may send the JSON form, with a registry for Any, and still reads binary', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  const payload = protobuf(AnySchema, { registry: createRegistry(OrderSchema) });
  const Anything = defineQueue('anything', { payload, contentType: 'application/json' });
  const packed = anyPack(OrderSchema, order);
  const seen: unknown[] = [];
  await app
    .get(Consumers)
    .subscribe(Anything, (any, ctx) => void seen.push([any, ctx.properties.contentType]));

  await app.get(Publisher).send(Anything, packed);
  await raw.send('anything', Buffer.from(toBinary(AnySchema, packed)), {
    contentType: 'application/protobuf',
  });

  await expect
    .poll(() => seen)
    .toEqual([
      [packed, 'application/json'],
      [packed, 'application/protobuf'],
    ]);
});

test('what is no such Protobuf message is parked, and its values stay out of the log', async () => {
  const [app, raw] = [await bootApp({ providers: [Till] }), await rawClient()];

  await raw.send('orders', bytes.subarray(0, -1), { contentType: 'application/protobuf' });
  await raw.send('orders', { orderId: 4111111111 });
  await raw.send('orders', 'an order', { contentType: 'text/plain' });

  const reasons = (await raw.takeMany('orders.poison', 3)).map(({ headers }) => headers['X-Poison-Reason']);
  expect(reasons).toEqual(['malformed', 'malformed', 'invalid']);
  expect(app.logs.matching('shop.Order.order_id')).toHaveLength(1);
  expect([app.logs.matching('4111111111'), app.get(Till).seen]).toEqual([[], []]);
});

test("a handler that changes a bytes field does not change the message's copy", async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  await app.get(Consumers).subscribe({ queue: Orders, retry: { maxAttempts: 1 } }, ({ seal }) => {
    seal.fill(0);
    throw new Error('no');
  });

  await app.get(Publisher).send(Orders, { seal: Uint8Array.of(7) });

  expect((await raw.take('orders.poison')).content.at(-1)).toBe(7);
});

test('calls and streams carry Protobuf both ways, an empty message too', async () => {
  const rpc = (await bootApp({ providers: [Till] })).get(RpcClient);

  expect((await rpc.call(Double, fields)).cents).toBe(2n ** 61n);
  expect(await rpc.call(Double, {})).toEqual(create(OrderSchema));
  expect(await lastValueFrom(rpc.stream(Double, { cents: 1n }).pipe(toArray()))).toMatchObject([
    { cents: 2n },
  ]);
});

test("a codec of one's own is chosen by content type, and the schema applies after it", async () => {
  const form: Codec = {
    contentTypes: ['application/x-www-form-urlencoded'],
    encode: (value) => Buffer.from(new URLSearchParams(value as Record<string, string>).toString()),
    decode: (body) => Object.fromEntries(new URLSearchParams(body.toString())),
  };
  const [app, raw] = [await bootApp({ options: { codecs: [form] } }), await rawClient()];
  const Signups = defineQueue('signups', { payload: z.object({ name: z.string() }) });
  const contentType = form.contentTypes[0];
  const seen: string[] = [];
  await app
    .get(Consumers)
    .subscribe(Signups, ({ name }, ctx) => void seen.push(`${name}: ${String(ctx.raw)}`));

  await app.get(Publisher).send(Signups, { name: 'a' }, { contentType });
  await app.get(Publisher).send(Signups, { name: 'b' });
  await raw.send('signups', 'nom=c', { contentType });

  await expect.poll(() => seen).toEqual(['a: name=a', 'b: {"name":"b"}']);
  expect((await raw.take('signups.poison')).headers['X-Poison-Reason']).toBe('invalid');
});

test('compress sends gzip that any client can read, and that a handler gets unpacked', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  await raw.declareQueue('texts');
  const text = 'again '.repeat(1000);

  for (const _ of [1, 2]) await app.get(Publisher).send('texts', text, { compress: 'gzip' });

  const { content, properties } = await raw.take('texts');
  expect([properties.contentEncoding, gunzipSync(content).toString()]).toEqual(['gzip', text]);
  const { payload, settle } = await until(() => app.get(Consumers).pull('texts'));
  await settle();
  expect(payload).toBe(text);
});
