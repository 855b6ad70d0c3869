import { Consumers, defineQueue, defineRpc, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { brotliCompressSync, deflateSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient } from '../../support/in-memory.js';
import { until } from '../../support/index.js';

/** Boots an app with one handler on the queue `jobs`. `read` sends raw bytes, and gives what the handler got. */
async function reader(handlerOptions: object = {}, options: object = {}) {
  const [app, raw] = [await bootApp({ options }), await rawClient()];
  const seen: { payload: unknown }[] = [];
  await app
    .get(Consumers)
    .subscribe({ queue: 'jobs', ...handlerOptions }, (payload) => seen.push({ payload }));
  const read = async (body: Buffer | string, properties: object = {}) => {
    await raw.send('jobs', body, properties);
    return (await until(() => seen.shift())).payload;
  };
  const parked = async (body: Buffer | string, properties: object = {}) => {
    await raw.send('jobs', body, properties);
    return (await raw.take('jobs.poison')).headers['X-Poison-Error'];
  };
  return { app, raw, read, parked };
}

describe('values that JSON would change', () => {
  test('are refused with their path, and nothing is sent', async () => {
    const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];
    await raw.declareQueue('jobs');
    const cases: [unknown, string][] = [
      [new Map([[1, 2]]), 'payload is a Map'],
      [{ lines: [{}, { tags: new Set(['a']) }] }, 'payload.lines[1].tags is a Set'],
      [{ file: new ArrayBuffer(2) }, 'payload.file is an ArrayBuffer'],
      [{ query: new URLSearchParams('a=1') }, 'payload.query is a URLSearchParams'],
      [{ order: Promise.resolve(1) }, 'payload.order is a Promise'],
      [{ ids: new Map([[1, 2]]).keys() }, 'payload.ids is a Map Iterator'],
      [{ cart: { toJSON: () => ({ items: new Map([[1, 2]]) }) } }, 'payload.cart.items is a Map'],
      [NaN, 'payload is NaN'],
      [{ lines: [{ price: 1 }, { price: 0 / 0 }] }, 'payload.lines[1].price is NaN'],
      [{ limits: [1, -Infinity] }, 'payload.limits[1] is -Infinity'],
      [{ total: { toJSON: () => Infinity } }, 'payload.total is Infinity'],
      [{ samples: new Float64Array([1, NaN]) }, 'payload.samples.1 is NaN'],
      [{ dueAt: new Date('soon') }, 'payload.dueAt is an invalid Date'],
      [{ cause: new Error('no') }, 'payload.cause is an Error'],
      [{ cause: Object.assign(new TypeError('no'), { code: 'E1' }) }, 'payload.cause is an Error'],
      [{ match: /a/ }, 'payload.match is a RegExp'],
      [{ kind: Symbol('refund') }, 'payload.kind is a symbol'],
      [{ steps: [() => 1] }, 'payload.steps[0] is a function'],
    ];

    for (const [payload, text] of cases) {
      await expect(publisher.send('jobs', payload)).rejects.toMatchObject({
        code: 'INVALID_MESSAGE',
        maybeDelivered: false,
        message: expect.stringContaining(text),
      });
    }
    expect(await raw.depth('jobs')).toBe(0);
  });

  test('are sent when they are empty, or say how they are written', async () => {
    const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];
    await raw.declareQueue('jobs');
    const tags = Object.assign(new Set(['a']), { toJSON: () => ['a'] });

    await publisher.send('jobs', { none: new Map(), empty: {}, text: '{}', tags });

    expect((await raw.take('jobs')).json()).toEqual({ none: {}, empty: {}, text: '{}', tags: ['a'] });
  });

  test('are not looked for in what an object inherits, which JSON leaves out', async () => {
    const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];
    await raw.declareQueue('jobs');
    const model: Record<string, unknown> = {
      get total(): never {
        throw new Error('the lines are not loaded');
      },
    };
    model.model = model;

    await publisher.send('jobs', Object.assign(Object.create(model), { id: 1 }));

    expect((await raw.take('jobs')).json()).toEqual({ id: 1 });
  });

  test('do not include dates, absent values, methods, or an error with a toJSON', async () => {
    const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];
    await raw.declareQueue('jobs');
    const cause = Object.assign(new Error('no'), { toJSON: () => 'no' });

    await publisher.send('jobs', { at: new Date(0), a: undefined, b: [undefined, null], c: () => 1, cause });

    expect((await raw.take('jobs')).text).toBe(
      '{"at":"1970-01-01T00:00:00.000Z","b":[null,null],"cause":"no"}',
    );
  });

  test("fail the call when they are an RPC handler's result", async () => {
    class Stock {
      @RpcHandler({ queue: 'stock' })
      levels() {
        return { bySku: new Map([['hay', 1]]) };
      }
    }
    const app = await bootApp({ providers: [Stock] });

    await expect(app.get(RpcClient).call('stock', {})).rejects.toMatchObject({
      remote: { code: 'INTERNAL' },
    });
    await expect.poll(() => app.logs.matching('payload.bySku is a Map')).toHaveLength(1);
  });
});

describe('integers beyond 2^53 - 1', () => {
  const body =
    '{"id":9007199254740993,"debt":[-9007199254740993],"safe":9007199254740991,"note":"\\" 9007199254740993","rate":0.12345678901234567}';
  const rest = { safe: 9007199254740991, note: '" 9007199254740993', rate: Number('0.12345678901234567') };

  test("keep their digits with 'string'", async () => {
    const { read } = await reader({}, { largeIntegers: 'string' });

    expect(await read(body)).toEqual({ id: '9007199254740993', debt: ['-9007199254740993'], ...rest });
  });

  test("are read and written as BigInts with 'bigint'", async () => {
    const { app, raw, read, parked } = await reader({}, { largeIntegers: 'bigint' });
    await raw.declareQueue('out');

    expect(await read(body)).toEqual({ id: 9007199254740993n, debt: [-9007199254740993n], ...rest });
    await app.get(Publisher).send('out', { id: 9007199254740993n, small: -1n });
    expect((await raw.take('out')).text).toBe('{"id":9007199254740993,"small":-1}');
    expect(await parked('9'.repeat(2000))).toContain('more than 1000 digits');
    expect(await parked('{9007199254740993:1}')).toContain('not valid JSON');
  });

  test('park the message by default, with their path and the option', async () => {
    const { read, parked } = await reader();

    expect(await parked(body)).toMatch(/^payload\.id is an integer .*largeIntegers/);
    expect(await parked('{"a":"[,\\\\","b":[{},{"c":[1,2]},{"d":"x","e":-9007199254740992}]}')).toContain(
      'payload.b[2].e is',
    );
    expect(await read(JSON.stringify(rest))).toEqual(rest);
  });

  test('pass by default when they are round, as a time in nanoseconds is', async () => {
    const { read } = await reader();
    const round = { at: 1_767_225_600_123 * 1e6, debt: -1e20 };

    expect(await read(JSON.stringify(round))).toEqual(round);
  });

  test('fail a call whose reply has one', async () => {
    const [app, raw] = [await bootApp(), await rawClient()];
    await raw.declareQueue('ledger');

    const answer = app
      .get(RpcClient)
      .call('ledger', {})
      .catch((error: unknown) => error);
    const { replyTo, correlationId } = (await raw.take('ledger')).properties;
    await raw.send(replyTo, body, { correlationId });

    expect(await answer).toMatchObject({
      code: 'INVALID_REPLY',
      message: expect.stringContaining('payload.id'),
    });
  });
});

describe('JSON that is labelled as bytes or text', () => {
  const bytes = { contentType: 'application/octet-stream' };

  test.each([
    ['required fields', z.object({ qty: z.number() })],
    ['optional fields', z.object({ qty: z.number().optional() })],
    ['any further fields', z.looseObject({})],
    ['a union', z.union([z.object({ sku: z.string() }), z.object({ qty: z.number() })])],
    ['an asynchronous rule', z.object({ qty: z.number().optional() }).refine(async () => true)],
  ])('is read by a schema for an object with %s', async (_, payload) => {
    const { read } = await reader({ payload });

    expect(await read('{"qty":2}', bytes)).toEqual({ qty: 2 });
    expect(await read('{"qty":2}', { contentType: 'text/plain' })).toEqual({ qty: 2 });
  });

  test('is parked for an integer beyond 2^53 - 1, whatever the schema makes of the bytes', async () => {
    const { parked } = await reader({ payload: z.looseObject({}) });

    expect(await parked('{"id":9007199254740993}', bytes)).toContain('payload.id is an integer');
  });

  test('is parked when it does not fit optional fields, or is no JSON', async () => {
    const { parked } = await reader({ payload: z.object({ qty: z.number().optional() }) });

    expect(await parked('{"qty":"two"}', bytes)).toContain('qty');
    expect(await parked('not json', bytes)).toContain('not valid JSON');
  });

  test.each([
    [z.instanceof(Buffer), Buffer.from('{"qty":2}')],
    [z.any(), Buffer.from('{"qty":2}')],
    [z.instanceof(Buffer).transform(({ length }) => ({ length })), { length: 9 }],
    [z.any().transform((value) => ({ text: String(value) })), { text: '{"qty":2}' }],
  ])('still reaches a schema that takes the bytes themselves (%#)', async (payload, expected) => {
    const { read } = await reader({ payload });

    expect(await read('{"qty":2}', bytes)).toEqual(expected);
  });

  test("is read by a contract's schema in a reply too", async () => {
    const [app, raw] = [await bootApp(), await rawClient()];
    await raw.declareQueue('stock');
    const Stock = defineRpc('stock', { response: z.object({ qty: z.number().optional() }) });

    const answer = app.get(RpcClient).call(Stock, {}).then();
    const { replyTo, correlationId } = (await raw.take('stock')).properties;
    await raw.send(replyTo, '{"qty":2}', { correlationId, ...bytes });

    expect(await answer).toEqual({ qty: 2 });
  });

  test('may be sent as a Buffer to a contract whose schema is for an object', async () => {
    const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];
    const Jobs = defineQueue('jobs', { payload: z.object({ qty: z.number() }) });

    await publisher.send(Jobs, Buffer.from('{"qty":2}') as never);

    expect((await raw.take('jobs')).json()).toEqual({ qty: 2 });
  });
});

describe("other clients' encodings", () => {
  const kombu = (compression: string) => ({
    contentType: 'application/json',
    contentEncoding: 'utf-8',
    headers: { compression },
  });

  test("kombu's compression header is honoured, within maxMessageBytes", async () => {
    const { read, parked } = await reader({}, { maxMessageBytes: 1000 });

    expect(await read(deflateSync('{"a":1}'), kombu('application/x-gzip'))).toEqual({ a: 1 });
    expect(await read(brotliCompressSync('{"a":2}'), kombu('application/x-brotli'))).toEqual({ a: 2 });
    expect(await read('{"a":3}', kombu('application/x-gzip'))).toEqual({ a: 3 });
    expect(await parked('BZh9', kombu('application/x-bz2'))).toContain(
      '"application/x-bz2" is not supported',
    );
    expect(await parked(deflateSync(' '.repeat(5000)), kombu('application/x-gzip'))).toContain(
      'maxMessageBytes',
    );
  });

  test('a Buffer handler gets the bytes that kombu sent', async () => {
    const { read } = await reader({ payload: Buffer });
    const packed = deflateSync('{"a":1}');

    expect(await read(packed, kombu('application/x-gzip'))).toEqual(packed);
  });

  test('a handler that forces a content type ignores an unknown encoding', async () => {
    const { read } = await reader({ contentType: 'application/json' });

    expect(await read('{"a":1}', { contentEncoding: 'application/json' })).toEqual({ a: 1 });
  });
});
