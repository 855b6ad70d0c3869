import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { OutgoingMessage } from '../../../lib/messages/message.js';
import { tableBytes } from '../../../lib/messages/field-table.js';
import { writeAck, writeNack, writePublish } from '../../../lib/broker/frames/content-writer.js';
import { amqplibFile } from '../../support/amqplib-file.js';
import {
  headerTable,
  messageProperties,
  recordingBatch,
  shortText,
  writtenProperties,
} from '../../support/wire-values.js';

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

const messages = fc.record({
  exchange: shortText,
  routingKey: shortText,
  mandatory: fc.boolean(),
  body: fc
    .tuple(
      fc.oneof(fc.nat(300), fc.nat(300_000), fc.constantFrom(0, 8184, 8185, 131_064)),
      fc.string({ minLength: 1 }),
    )
    .map(([size, fill]) => Buffer.alloc(size, fill)),
  properties: messageProperties,
});

test('the fast path writes the same bytes as amqplib', () => {
  const frameSizes = fc.constantFrom(65_536, 131_072);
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

test('the size that a table is checked by is the size in which it is written', () => {
  const property = fc.property(headerTable, (headers) => {
    expect(tableBytes(headers)).toBe(writtenProperties({ headers }).length - 2);
  });
  fc.assert(property, { seed: 2, numRuns: 500 });
});

test('headers that do not fit the rest of a write buffer are written whole into the next', () => {
  const { batch, bytes } = recordingBatch();
  const all = [30_000, 60_000, 50_000, 10, 40_000].map((length) => ({
    exchange: '',
    routingKey: 'q',
    body: Buffer.from('x'),
    mandatory: true,
    properties: {
      headers: { text: 'é'.repeat(length / 2), ratio: 0.5, bytes: Buffer.from('b') },
      type: 'last',
    },
  }));

  for (const message of all) writePublish(batch, 1, 131_072, message);

  expect(bytes().equals(Buffer.concat(all.map((message) => byAmqplib(1, 131_072, message))))).toBe(true);
});

test.each([
  [{ n: NaN }, 'not finite'],
  [{ n: 1n }, 'bigint'],
  [{ n: { '!': 'quad', value: 1 } }, 'states a type'],
  [{ text: 'x'.repeat(9000) }, 'frame size of 8192'],
])('headers that would close the connection write nothing (%#)', (headers, words) => {
  const { batch, bytes } = recordingBatch();
  const message = { exchange: '', routingKey: 'q', body: Buffer.from('x'), mandatory: true };

  expect(() => writePublish(batch, 1, 8192, { ...message, properties: { headers } })).toThrow(words);
  expect(bytes()).toHaveLength(0);
});

test('acks and nacks are the same bytes as those of amqplib', () => {
  const property = fc.property(fc.nat(65_535), fc.maxSafeNat(), fc.boolean(), (channel, tag, flag) => {
    const { batch, bytes } = recordingBatch();
    writeAck(batch, channel, tag, flag);
    writeNack(batch, channel, tag, flag);

    expect(bytes()).toEqual(
      Buffer.concat([
        defs.encodeMethod(defs.BasicAck, channel, args.ack(tag, flag)),
        defs.encodeMethod(defs.BasicNack, channel, args.nack(tag, false, flag)),
      ]),
    );
  });
  fc.assert(property, { seed: 3 });
});
