import fc from 'fast-check';
import type { IncomingMessage, OutgoingMessage } from '../../lib/messages/message.js';
import { ContentReader } from '../../lib/broker/frames/content-reader.js';
import { WriteBatch, writePublish } from '../../lib/broker/frames/content-writer.js';
import { FrameSplitter } from '../../lib/broker/frames/framing.js';
import { amqplibFile } from './amqplib-file.js';

// Generators and small harnesses for the tests of the frame codec.

const [defs, frame] = ['defs', 'frame'].map(amqplibFile);

/** Few distinct values among them, so that strings repeat, and nearly repeat. */
export const shortText = fc.oneof(
  fc.constantFrom('', 'a', 'b', 'ab', 'é', 'Ã©', '\ufffd', 'application/json'),
  fc.string({ maxLength: 255, size: 'max' }),
  fc.string({ unit: 'binary', maxLength: 60 }),
);

const stated = (type: string, value: fc.Arbitrary<unknown>) => fc.record({ '!': fc.constant(type), value });
const finite = fc.double({ noNaN: true, noDefaultInfinity: true });
const headerName = fc
  .oneof(shortText, fc.constantFrom('__proto__', '7', 'value'))
  .filter((name) => name !== '!');

/** Tables of every kind of value that amqplib can write. */
export const headerTable: fc.Arbitrary<Record<string, unknown>> = fc.letrec<{
  table: Record<string, unknown>;
  value: unknown;
}>((tie) => ({
  table: fc.dictionary(headerName, tie('value'), { maxKeys: 5, noNullPrototype: true }),
  value: fc.oneof(
    { maxDepth: 3 },
    shortText,
    fc.oneof(fc.integer({ min: -40_000, max: 40_000 }), fc.integer(), fc.maxSafeInteger()),
    finite.filter((value) => Math.abs(value) < 2 ** 53 || Math.abs(value) > 2 ** 63),
    fc.constantFrom(true, false, null, -128, 128, 2 ** 31, -(2 ** 31), 'é'.repeat(3000)),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    fc.oneof(
      stated('unsignedbyte', fc.nat(255)),
      stated('int16', fc.integer({ min: -32_768, max: 32_767 })),
      stated('uint16', fc.nat(65_535)),
      stated('int', fc.integer()),
      stated('unsignedint', fc.nat(2 ** 32 - 1)),
      stated('long', fc.maxSafeInteger()),
      stated('float', fc.float({ noNaN: true, noDefaultInfinity: true })),
      stated('double', finite),
      stated('timestamp', fc.maxSafeNat()),
      stated('decimal', fc.record({ places: fc.nat(255), digits: fc.nat(2 ** 32 - 1) })),
      stated('table', fc.constant({ '!': 'not a type' })),
    ),
    fc.array(tie('value'), { maxLength: 4 }),
    tie('table'),
  ),
})).table;

export const TEXT_PROPERTIES =
  'contentType contentEncoding correlationId replyTo expiration messageId type userId appId'.split(' ');

export const messageProperties = fc.record(
  {
    ...Object.fromEntries(TEXT_PROPERTIES.map((name) => [name, shortText])),
    headers: headerTable,
    deliveryMode: fc.nat(255),
    priority: fc.nat(255),
    timestamp: fc.oneof(fc.nat(), fc.bigInt({ min: 0n, max: 2n ** 63n }).map(Number)),
  },
  { requiredKeys: [] },
);

export const uint32 = (value: number) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');
export const shortBytes = (bytes: Buffer) => Buffer.concat([Buffer.of(bytes.length), bytes]);
export const sizedField = (tag: string, bytes: Buffer) =>
  Buffer.concat([Buffer.from(tag), uint32(bytes.length), bytes]);

export const anyBytes = fc
  .oneof(fc.uint8Array({ maxLength: 20 }), fc.constantFrom('a', '1', '!', '__proto__', 'é'))
  .map((bytes) => Buffer.from(bytes));

const FIXED_SIZES = { V: 0, t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, f: 4, D: 5, d: 8, l: 8, L: 8, T: 8 };
const fixedField = fc
  .tuple(
    fc.constantFrom(...Object.entries(FIXED_SIZES)),
    fc.oneof(
      fc.uint8Array({ minLength: 8, maxLength: 8 }).map((bytes) => Buffer.from(bytes)),
      fc
        .constantFrom('0000000000000005', '8000000000000000', '4000000000000000')
        .map((hex) => Buffer.from(hex, 'hex')),
    ),
  )
  .filter(
    ([[tag], bytes]) =>
      !'fd'.includes(tag) || Number.isFinite(bytes[tag === 'f' ? 'readFloatBE' : 'readDoubleBE']()),
  )
  .map(([[tag, size], bytes]) => Buffer.concat([Buffer.from(tag), bytes.subarray(0, size)]));

/** Any encoded value that a broker passes on, whether or not amqplib could have written it. */
export const anyField: fc.Arbitrary<Buffer> = fc.letrec<{ field: Buffer }>((tie) => ({
  field: fc.oneof(
    { maxDepth: 3 },
    fixedField,
    fc.tuple(fc.constantFrom('S', 'x'), anyBytes).map(([tag, bytes]) => sizedField(tag, bytes)),
    fc.array(tie('field'), { maxLength: 3 }).map((items) => sizedField('A', Buffer.concat(items))),
    fc.array(fc.tuple(anyBytes, tie('field')), { maxLength: 3 }).map((all) => sizedField('F', entries(all))),
  ),
})).field;

export const entries = (all: readonly (readonly [name: Buffer, field: Buffer])[]) =>
  Buffer.concat(all.flatMap(([name, field]) => [shortBytes(name), field]));

export const deliverFrame = (routingKey = 'key', channel = 1): Buffer =>
  defs.encodeMethod(defs.BasicDeliver, channel, {
    consumerTag: 't',
    deliveryTag: 1,
    exchange: '',
    routingKey,
  });

/** A header frame on channel 1 around properties that are given as bytes, flags included. */
export function headerFrame(properties: Buffer, bodyBytes = 0): Buffer {
  const payload = Buffer.concat([Buffer.from('003c000000000000', 'hex'), uint32(bodyBytes), properties]);
  return Buffer.concat([Buffer.of(2, 0, 1), uint32(payload.length), payload, Buffer.of(0xce)]);
}

export const onlyHeaders = (table: Buffer) =>
  Buffer.concat([Buffer.of(0x20, 0), uint32(table.length), table]);

export const decodedByAmqplib = (bytes: Buffer) => frame.decodeFrame(frame.parseFrame(bytes));

/** Our reader on channels 1 and 2. It overwrites each read afterwards, as the socket's next read would. */
export function frameReader() {
  const events: unknown[][] = [];
  const content = new ContentReader();
  for (const channel of [1, 2]) {
    const note =
      (kind: string) =>
      (...what: unknown[]) =>
        void events.push([kind, channel, ...what]);
    content.listen(channel, {
      delivered: note('delivered'),
      returned: note('returned'),
      fetched: note('fetched'),
      confirmed: note('confirmed'),
    });
  }
  const splitter = new FrameSplitter((bytes, start, end) => {
    if (!content.read(bytes, start, end)) events.push(['other', bytes.toString('hex', start, end)]);
  });
  const read = (bytes: Buffer) => {
    const room = Buffer.from(bytes);
    splitter.feed(room, room.length);
    room.fill(0xff);
  };
  return { events, read };
}

/** The properties that a delivery with these bytes gets. */
export function received(properties: Buffer) {
  const { events, read } = frameReader();
  read(Buffer.concat([deliverFrame(), headerFrame(properties)]));
  return (events[0]![3] as IncomingMessage).properties;
}

export function recordingBatch() {
  const written: Buffer[] = [];
  const socket = { writable: true, cork() {}, uncork() {}, write: (piece: Buffer) => written.push(piece) };
  const batch = new WriteBatch(socket as never);
  return { batch, bytes: () => (batch.flush(), Buffer.concat(written)), written };
}

/** The bytes in which our writer puts these properties, flags included. */
export function writtenProperties(properties: OutgoingMessage['properties']): Buffer {
  const { batch, bytes } = recordingBatch();
  writePublish(batch, 1, 131_072, {
    exchange: '',
    routingKey: '',
    body: Buffer.alloc(0),
    mandatory: false,
    properties,
  });
  return frame.parseFrame(frame.parseFrame(bytes()).rest).payload.subarray(12);
}
