import { PassThrough } from 'node:stream';
import type { ChannelModel } from 'amqplib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FastReader } from '../../../lib/transport/amqplib/amqplib-internals.js';
import { amqplibFile } from '../../support/amqplib-file.js';

const [defs, frame, { Connection }] = ['defs', 'frame', 'connection'].map(amqplibFile);

/** An amqplib connection that notes its frames and errors. */
function listener() {
  const socket = new PassThrough();
  const connection = new Connection(socket);
  const frames: unknown[] = [];
  const errors: Error[] = [];
  connection.accept = (one: unknown) => frames.push(one);
  connection.on('frameError', (error: Error) => errors.push(error));
  connection.acceptLoop();
  const reader = new FastReader();
  const { buffer, callback } = reader.onread as {
    buffer: () => Buffer;
    callback: (length: number) => boolean;
  };
  return {
    connection,
    frames,
    errors,
    offer: () => reader.offer({ connection } as ChannelModel),
    /** As the socket would, in as many reads as the buffer calls for. Gives their sizes. */
    read(bytes: Buffer) {
      const sizes: number[] = [];
      for (let at = 0; at < bytes.length; at += sizes.at(-1)!) {
        const room = buffer();
        sizes.push(bytes.copy(room, 0, at));
        callback.call(socket, sizes.at(-1)!);
        room.fill(0xff, 0, sizes.at(-1));
        socket.emit('readable');
      }
      return sizes;
    },
  };
}

function byAmqplib(frames: Buffer[]) {
  return frames.map((bytes) => frame.decodeFrame(frame.parseFrame(bytes)));
}

// Few distinct values, so that strings repeat, and nearly repeat.
const short = fc.oneof(
  fc.constantFrom('', 'a', 'b', 'ab', 'é', 'Ã©', 'application/json'),
  fc.string({ maxLength: 255, size: 'max' }),
  fc.string({ unit: 'binary', maxLength: 60 }),
);
const channel = fc.nat(65_535);
const deliveryTag = fc.oneof(fc.nat(), fc.maxSafeNat());
const method = (id: number, fields: Record<string, fc.Arbitrary<unknown>>) =>
  fc.tuple(channel, fc.record(fields)).map(([on, values]): Buffer => defs.encodeMethod(id, on, values));
const texts =
  'contentType contentEncoding correlationId replyTo expiration messageId type userId appId clusterId';
const properties = fc.record(
  {
    ...Object.fromEntries(texts.split(' ').map((name) => [name, short])),
    headers: fc.constantFrom({}, { a: 1, b: Buffer.from('bytes') }),
    deliveryMode: fc.nat(255),
    priority: fc.nat(255),
    timestamp: fc.oneof(fc.nat(), fc.bigInt({ min: 0n, max: 2n ** 63n }).map(Number)),
  },
  { requiredKeys: [] },
);
const frames = fc.oneof(
  method(defs.BasicDeliver, {
    consumerTag: short,
    deliveryTag,
    redelivered: fc.boolean(),
    exchange: short,
    routingKey: short,
  }),
  method(defs.BasicAck, { deliveryTag, multiple: fc.boolean() }),
  method(defs.BasicNack, { deliveryTag, multiple: fc.boolean() }),
  fc
    .tuple(channel, fc.nat(), properties)
    .map(([on, size, values]): Buffer => defs.encodeProperties(defs.BasicProperties, on, size, values)),
  fc
    .tuple(channel, fc.oneof(fc.nat(300), fc.nat(131_064)), fc.string({ minLength: 1 }))
    .map(([on, size, fill]): Buffer => frame.makeBodyFrame(on, Buffer.alloc(size, fill))),
  fc.constant<Buffer>(frame.HEARTBEAT_BUF),
);
const readSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 65_536 })));

/** Bodies as text, which compares much faster. */
const comparable = (all: unknown[]) =>
  (all as { content?: Buffer }[]).map((one) =>
    one.content ? { ...one, content: one.content.toString('latin1') } : one,
  );

test('the fast path reads the same frames as amqplib, however the bytes are cut and whenever it takes over', () => {
  const property = fc.property(
    fc.array(frames, { maxLength: 30, size: 'max' }),
    readSizes,
    fc.nat(2),
    (all, sizes, offerAt) => {
      const peer = listener();
      const bytes = Buffer.concat(all);
      for (let at = 0, read = 0; at < bytes.length; read++) {
        if (read === offerAt) peer.offer();
        peer.read(bytes.subarray(at, (at += sizes[read] ?? 65_536)));
      }

      expect(peer.errors).toEqual([]);
      expect(comparable(peer.frames)).toStrictEqual(comparable(byAmqplib(all)));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});

const delivery = (routingKey: string): Buffer =>
  defs.encodeMethod(defs.BasicDeliver, 1, { consumerTag: 't', deliveryTag: 1, exchange: '', routingKey });

test('a byte that is not UTF-8 is not taken for the letter that came before it', () => {
  const peer = listener();
  const broken = delivery('x');
  broken[broken.length - 2] = 'é'.charCodeAt(0);
  peer.offer();

  peer.read(Buffer.concat([delivery('é'), broken]));

  expect(peer.frames).toMatchObject([{ fields: { routingKey: 'é' } }, { fields: { routingKey: '\uFFFD' } }]);
});

test('small messages are read a few at a time, and large ones in large reads', () => {
  const peer = listener();
  const burst = (count: number, bytes: number) => {
    const header = defs.encodeProperties(defs.BasicProperties, 1, bytes, {});
    const message = Buffer.concat([delivery('key'), header, frame.makeBodyFrame(1, Buffer.alloc(bytes))]);
    return Buffer.concat(Array.from({ length: count }, () => message));
  };
  peer.offer();

  expect(peer.read(burst(500, 256)).slice(0, 3)).toEqual([65_536, 8192, 8192]);
  expect(peer.read(burst(20, 16_384)).slice(0, 3)).toEqual([8192, 65_536, 65_536]);
  expect(peer.frames).toHaveLength(3 * 520);
});

test('every read counts as a sign of life for the heartbeat', () => {
  const peer = listener();
  peer.offer();

  peer.read(delivery('key').subarray(0, 3));

  expect([peer.connection.checkRecv(), peer.connection.checkRecv()]).toEqual([true, false]);
});

test.each([
  ['without its end byte', Buffer.from('0800000000000000', 'hex')],
  ['the limit is', Buffer.from('030001ffffffff', 'hex')],
])('bytes that are no frame end the reading: %s', (text, bytes) => {
  const peer = listener();
  peer.offer();

  peer.read(Buffer.concat([delivery('before'), bytes]));
  peer.read(delivery('after'));

  expect(peer.errors.map(({ message }) => message)).toEqual([expect.stringContaining(text)]);
  expect(peer.frames).toEqual(byAmqplib([delivery('before')]));
});

test('an amqplib whose frames have another form keeps its own reader', () => {
  const peer = listener();
  const recvFrame = peer.connection.recvFrame.bind(peer.connection);
  peer.connection.recvFrame = () => {
    const one = recvFrame();
    return one && { ...one, isNewer: true };
  };
  peer.offer();

  peer.read(delivery('key'));

  expect(peer.frames).toMatchObject([{ isNewer: true, fields: { routingKey: 'key' } }]);
});
