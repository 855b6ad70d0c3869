import type { Socket } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { OutgoingMessage } from '../../../lib/message/message.js';
import { writePublish } from '../../../lib/transport/frames/publish-frames.js';
import { WriteBatch } from '../../../lib/transport/frames/write-batch.js';
import { amqplibFile } from '../../support/amqplib-file.js';

const [defs, args, frame] = ['defs', 'api_args', 'frame'].map(amqplibFile);

function byAmqplib(channel: number, frameMax: number, message: OutgoingMessage) {
  const { exchange, routingKey, body, properties, mandatory } = message;
  const fields = args.publish(exchange, routingKey, { ...properties, mandatory });
  const frames = [
    defs.encodeMethod(defs.BasicPublish, channel, fields),
    defs.encodeProperties(defs.BasicProperties, channel, body.length, fields),
  ];
  for (let from = 0; from < body.length; from += frameMax - 8) {
    frames.push(frame.makeBodyFrame(channel, body.subarray(from, from + frameMax - 8)));
  }
  return Buffer.concat(frames);
}

function recordingBatch() {
  const written: Buffer[] = [];
  const socket = { writable: true, cork() {}, uncork() {}, write: (piece: Buffer) => written.push(piece) };
  const batch = new WriteBatch(socket as unknown as Socket);
  const bytes = () => (batch.flush(), Buffer.concat(written));
  return { batch, bytes, written };
}

const short = fc.oneof(
  fc.string({ maxLength: 255, size: 'max' }),
  fc.string({ unit: 'binary', maxLength: 60 }),
);
const messages = fc.record({
  exchange: short,
  routingKey: short,
  mandatory: fc.boolean(),
  body: fc
    .tuple(
      fc.oneof(fc.nat(300), fc.nat(300_000), fc.constantFrom(0, 8184, 8185, 131_064)),
      fc.string({ minLength: 1 }),
    )
    .map(([size, fill]) => Buffer.alloc(size, fill)),
  properties: fc.record(
    {
      contentType: short,
      contentEncoding: short,
      deliveryMode: fc.constantFrom(1, 2),
      priority: fc.nat(255),
      correlationId: short,
      replyTo: short,
      expiration: short,
      messageId: short,
      timestamp: fc.maxSafeNat(),
      type: short,
      userId: short,
      appId: short,
    },
    { requiredKeys: [] },
  ),
});

test('the fast path writes the same bytes as amqplib', () => {
  const frameSizes = fc.constantFrom(8192, 131_072);
  const property = fc.property(
    fc.array(messages, { maxLength: 8 }),
    fc.nat(65_535),
    frameSizes,
    (all, channel, frameMax) => {
      const { batch, bytes } = recordingBatch();
      for (const message of all) writePublish(batch, channel, frameMax, message);

      expect(bytes().equals(Buffer.concat(all.map((message) => byAmqplib(channel, frameMax, message))))).toBe(
        true,
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test.each(['k'.repeat(256), 'é'.repeat(128), 'k'.repeat(9000)])(
  'a property over 255 bytes writes nothing (%#)',
  (type) => {
    const { batch, bytes } = recordingBatch();
    const good = { exchange: '', routingKey: 'q', body: Buffer.from('x'), mandatory: true, properties: {} };

    expect(() => writePublish(batch, 1, 8192, { ...good, properties: { type } })).toThrow('255 bytes');
    writePublish(batch, 1, 8192, good);

    expect(bytes()).toEqual(byAmqplib(1, 8192, good));
  },
);

test('a long burst starts to leave before its tick ends, in order', () => {
  const { batch, bytes, written } = recordingBatch();
  const frames = Array.from({ length: 100 }, (_, n) => Buffer.alloc(n === 50 ? 20_000 : 1000, n));

  for (const one of frames) {
    batch.append(one);
    batch.flushIfLarge();
  }

  const early = Buffer.concat(written).length;
  expect(early).toBeGreaterThan(100_000);
  expect(written.length).toBeLessThan(10);
  expect(bytes().equals(Buffer.concat(frames))).toBe(true);
});
