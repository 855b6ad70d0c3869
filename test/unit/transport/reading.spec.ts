import { inspect, isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hasUnreadHeaders, headerOf, ownHeaders } from '../../../lib/messages/received-properties.js';
import { ReadBuffer } from '../../../lib/broker/frames/framing.js';
import { amqplibFile } from '../../support/amqplib-file.js';
import {
  decodedByAmqplib,
  deliverFrame,
  frameReader,
  headerFrame,
  headerTable,
  messageProperties,
  onlyHeaders,
  received,
  shortText,
  sizedField,
  writtenProperties,
} from '../../support/wire-values.js';

const [defs, frame] = ['defs', 'frame'].map(amqplibFile);

const channel = fc.constantFrom(1, 2);
const deliveryTag = fc.oneof(fc.nat(), fc.maxSafeNat());
const body = fc
  .tuple(fc.oneof(fc.nat(300), fc.nat(200_000)), fc.string({ minLength: 1 }))
  .map(([size, fill]) => Buffer.alloc(size, fill));

/** Each gives the frames that amqplib writes, and the event that must come of them. */
const message = fc
  .record({
    on: channel,
    kind: fc.constantFrom('delivered', 'returned', 'fetched'),
    fields: fc.record({
      consumerTag: shortText,
      deliveryTag,
      redelivered: fc.boolean(),
      exchange: shortText,
      routingKey: shortText,
    }),
    properties: messageProperties,
    body,
  })
  .map(({ on, kind, fields, properties, body }) => {
    const id = { delivered: defs.BasicDeliver, returned: defs.BasicReturn, fetched: defs.BasicGetOk }[kind];
    const method = defs.encodeMethod(id, on, { ...fields, replyCode: 312, replyText: 'NO', messageCount: 3 });
    const header = defs.encodeProperties(defs.BasicProperties, on, body.length, properties);
    const frames: Buffer[] = [method, header];
    for (let at = 0; at < body.length; at += 70_000)
      frames.push(frame.makeBodyFrame(on, body.subarray(at, at + 70_000)));
    const {
      consumerTag,
      exchange,
      routingKey,
      deliveryTag = 0,
      redelivered = false,
    } = decodedByAmqplib(method).fields;
    const whole = {
      exchange,
      routingKey,
      body,
      properties: decodedByAmqplib(header).fields,
      deliveryTag,
      redelivered,
    };
    return { frames, event: kind === 'delivered' ? [kind, on, consumerTag, whole] : [kind, on, whole] };
  });
const confirm = fc
  .tuple(channel, deliveryTag, fc.boolean(), fc.boolean())
  .map(([on, tag, multiple, accepted]) => ({
    frames: [
      defs.encodeMethod(accepted ? defs.BasicAck : defs.BasicNack, on, { deliveryTag: tag, multiple }),
    ],
    event: ['confirmed', on, tag, multiple, accepted],
  }));
const other = fc
  .constantFrom<Buffer>(
    frame.HEARTBEAT_BUF,
    defs.encodeMethod(defs.BasicQosOk, 1, {}),
    deliverFrame('native', 3),
  )
  .map((bytes) => ({ frames: [bytes], event: ['other', bytes.toString('hex')] }));
const traffic = fc.array(fc.oneof(message, confirm, other), { maxLength: 12, size: 'max' });
const readSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 65_536 })));

test('messages and confirms are read as amqplib reads them, however the bytes are cut', () => {
  const property = fc.property(traffic, readSizes, (all, sizes) => {
    const { events, read } = frameReader();
    const bytes = Buffer.concat(all.flatMap(({ frames }) => frames));
    for (let at = 0, n = 0; at < bytes.length; n++) read(bytes.subarray(at, (at += sizes[n] ?? 65_536)));

    expect(
      isDeepStrictEqual(
        events,
        all.map(({ event }) => event),
      ),
    ).toBe(true);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('two channels may interleave the frames of their messages', () => {
  const { events, read } = frameReader();
  const header = (on: number) => defs.encodeProperties(defs.BasicProperties, on, 2, {});
  const part = (on: number, text: string) => frame.makeBodyFrame(on, Buffer.from(text));

  read(Buffer.concat([deliverFrame('a', 1), deliverFrame('b', 2), header(2), header(1)]));
  read(Buffer.concat([part(1, 'a'), part(2, 'b'), part(2, 'B'), part(1, 'A')]));

  expect(events.map(([, , , one]: any[]) => `${one.routingKey}:${one.body}`)).toEqual(['b:bB', 'a:aA']);
});

test('a byte that is not UTF-8 is not taken for the letter that came before it', () => {
  const { events, read } = frameReader();
  const [broken, header] = [deliverFrame('x'), headerFrame(Buffer.alloc(2))];
  broken[broken.length - 2] = 'é'.charCodeAt(0);

  read(Buffer.concat([deliverFrame('é'), header, broken, header]));

  expect(events.map((event) => event[3])).toMatchObject([{ routingKey: 'é' }, { routingKey: '\uFFFD' }]);
});

test('one header is found without decoding the table', () => {
  const property = fc.property(headerTable, fc.jsonValue({ maxDepth: 0 }), (others, value) => {
    const properties = received(
      writtenProperties({ headers: { ...others, 'X-Ours': value, 'X-Ourz': [1] } }),
    );

    const found = headerOf(properties, 'X-Ours');

    expect([headerOf(properties, 'X-Absent'), hasUnreadHeaders(properties)]).toEqual([undefined, true]);
    expect(found).toEqual(properties.headers!['X-Ours']);
  });
  fc.assert(property, { seed: 2 });
});

test("looking up the library's own headers leaves the table undecoded", () => {
  const headers = { tenant: 'X-', X: [1], 'X-B3-TraceId': 'abc', 'X-Republish-Count': 2 };
  const properties = received(writtenProperties({ headers }));

  expect(ownHeaders(properties)).toEqual({ 'X-B3-TraceId': 'abc', 'X-Republish-Count': 2 });
  expect(hasUnreadHeaders(properties)).toBe(true);
});

test.each([
  [
    'a few plain headers',
    false,
    { a: 1, b: 'b', c: true, d: null, e: 5, 'X-Rpc-Deadline': 1_798_761_600_000 },
  ],
  ['many headers', true, { a: 1, b: 2, c: 3, d: 4, e: 5, f: 6 }],
  ['a long header', true, { a: 'a'.repeat(2000) }],
])('decoding %s waits until they are read: %s', (_, waits, headers) => {
  const properties = received(writtenProperties({ headers }));

  expect([hasUnreadHeaders(properties), properties.headers]).toEqual([waits, headers]);
});

test('properties whose headers are not decoded yet look like plain data', () => {
  const bytes = writtenProperties({ contentType: 'text/plain', headers: { a: 1, b: { c: 'd' } }, type: 't' });
  const plain = decodedByAmqplib(headerFrame(bytes)).fields;

  expect(received(bytes)).toStrictEqual(plain);
  expect({ ...received(bytes) }).toStrictEqual(plain);
  expect(structuredClone(received(bytes))).toEqual(plain);
  expect(Object.freeze(received(bytes)).headers).toEqual(plain.headers);
  expect(JSON.stringify(received(bytes))).toBe(JSON.stringify(plain));
  expect(inspect(received(bytes))).toBe(inspect(plain));
  expect(headerOf(Object.assign(received(bytes), { headers: { a: 2 } }), 'a')).toBe(2);
});

test('a table that is nested deeper than the stack is read', () => {
  let field = Buffer.from('V');
  for (let depth = 0; depth < 12_000; depth++) field = sizedField('A', field);

  let { deep } = received(onlyHeaders(Buffer.concat([Buffer.from('\x04deep'), field]))).headers!;

  for (let depth = 0; depth < 12_000; depth++) deep = (deep as unknown[])[0];
  expect(deep).toBeNull();
});

test('small messages are read a few at a time, and large ones in large reads', () => {
  const buffer = new ReadBuffer();
  const after = (length: number, frames: number) => (buffer.fitTo(length, frames), buffer.next.length);

  expect([after(65_536, 600), after(65_536, 12), after(65_536, 0)]).toEqual([8192, 524_288, 524_288]);
});

test.each([
  ['without its end byte', '0800000000000000'],
  ['the limit is', '030001ffffffff'],
  ['where one of type 1 was due', '0300010000000178ce'],
  ['do not match its size', '01000100000005003c005000ce'],
  [
    'announced a body of',
    deliverFrame().toString('hex') + headerFrame(Buffer.alloc(2), 2 ** 32 - 1).toString('hex'),
  ],
  [
    'more bytes than were announced',
    `${deliverFrame().toString('hex')}${headerFrame(Buffer.alloc(2), 1).toString('hex')}030001000000027878ce`,
  ],
  [
    'longer than its frame',
    deliverFrame().toString('hex') + headerFrame(Buffer.from('2000ffffffff', 'hex')).toString('hex'),
  ],
  [
    'unknown type',
    deliverFrame().toString('hex') +
      headerFrame(onlyHeaders(Buffer.from('\x01aA\0\0\0\x01?'))).toString('hex'),
  ],
])('a bad frame ends in an error that says: %s', (words, hex) => {
  expect(() => frameReader().read(Buffer.from(hex, 'hex'))).toThrow(words);
});

test('damaged traffic gives readable messages or a clear error, and never a large allocation', () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 0x7f, 0xff))), {
    minLength: 1,
    maxLength: 4,
  });
  const samples = fc
    .sample(messageProperties, { seed: 3, numRuns: 100 })
    .map((properties) => headerFrame(writtenProperties(properties), 1))
    .map((header) => Buffer.concat([deliverFrame(), header, frame.makeBodyFrame(1, Buffer.from('x'))]));
  const outcomes = { read: 0, refused: 0 };
  const property = fc.property(fc.constantFrom(...samples), damage, (sample, changes) => {
    const bytes = Buffer.from(sample);
    for (const [at, value] of changes) bytes[at % bytes.length] = value;
    const { events, read } = frameReader();
    const before = process.memoryUsage().arrayBuffers;
    try {
      read(bytes);
      outcomes.read++;
    } catch (error) {
      expect((error as Error).message).toMatch(/^A (header |body )?(frame|table) /);
      outcomes.refused++;
    }

    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(3 * 1024 * 1024);
    expect(() => JSON.stringify(events)).not.toThrow();
  });

  fc.assert(property, { seed: 4, numRuns: 5000 });

  expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(500);
});
