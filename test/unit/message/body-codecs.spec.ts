import { deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BodyCodecs } from '../../../lib/messages/codecs/body-codecs.js';

const codecs = new BodyCodecs([], 1000);
const json = Buffer.from('{"a":"é"}');
const empty = Buffer.alloc(0);

test.each([
  ['no content type', json, {}],
  ['any letter case and a charset', json, { contentType: 'Application/JSON; Charset="UTF-8"' }],
  ['a +json type', json, { contentType: 'application/problem+json' }],
  ['a byte-order mark', Buffer.from('\ufeff{"a":"é"}'), {}],
  ['UTF-16', Buffer.from('\ufeff{"a":"é"}', 'utf16le'), {}],
  [
    "Java's UTF-16, which is big-endian",
    Buffer.from('\ufeff{"a":"é"}', 'utf16le').swap16(),
    { contentType: 'application/json;charset=UTF-16' },
  ],
  ['a mark that contradicts the charset', Buffer.from('\ufeff{"a":"é"}'), { contentEncoding: 'latin1' }],
  ['another name for UTF-8', json, { contentType: 'application/json;charset=utf8mb4' }],
  ['Latin-1', Buffer.from('{"a":"é"}', 'latin1'), { contentType: 'application/json;charset=iso-8859-1' }],
  ['a charset as its encoding', json, { contentEncoding: 'utf-8' }],
  ['gzip', gzipSync(json), { contentEncoding: 'GZIP' }],
  ['deflate', deflateSync(json), { contentEncoding: 'deflate' }],
  ['bare deflate', deflateRawSync(json), { contentEncoding: 'deflate' }],
])('JSON is read with %s', (_, body, properties) => {
  expect(codecs.decode(body, properties, {})).toEqual({ a: 'é' });
});

test.each(['', 'é', '😀', 'a😀', 'aa😀', '€'.repeat(5000)])(
  'long JSON is written as UTF-8, with ending %#',
  (end) => {
    const value = 'a'.repeat(5000) + end;

    expect(codecs.encode(value, 'application/json', {}, Infinity).body).toEqual(Buffer.from(`"${value}"`));
  },
);

test.each([
  ['text/plain', json.toString(), ''],
  ['application/octet-stream', json, empty],
  ['application/json', { a: 'é' }, undefined],
])('%s is read by its label, and as JSON for a class', (contentType, value, whenEmpty) => {
  expect(codecs.decode(json, { contentType }, {})).toEqual(value);
  expect(codecs.decode(empty, { contentType }, {})).toEqual(whenEmpty);
  expect(codecs.decode(json, { contentType }, { form: 'object' })).toEqual({ a: 'é' });
  expect(codecs.decode(json, { contentType }, { form: 'text' })).toBe(json.toString());
  expect(codecs.decode(json, { contentType }, { form: 'bytes' })).toEqual(json);
});

test.each([
  [Buffer.from('plain words'), {}, /^the body is not valid JSON$/],
  [Buffer.from([0x22, 0xff, 0x22]), {}, /not valid UTF-8/],
  [Buffer.from('fffe000061000000', 'hex'), { contentType: 'text/plain' }, /charset "UTF-32" is unknown/],
  [
    Buffer.from('61000000', 'hex'),
    { contentType: 'text/plain;charset=utf-32' },
    /charset "utf-32" is unknown/,
  ],
  [Buffer.from('fffe61', 'hex'), { contentType: 'text/plain' }, /not valid UTF-16LE/],
  [json, { contentType: 'application/xml' }, /no codec reads "application\/xml"/],
  [json, { contentEncoding: 'gzip' }, /not valid gzip/],
  [json, { contentEncoding: 'br' }, /"br" is not supported/],
  [gzipSync(Buffer.alloc(1001)), { contentEncoding: 'gzip' }, /maxMessageBytes/],
  [Buffer.alloc(1001), {}, /maxMessageBytes/],
])('nothing is guessed, and the cause is named (%#)', (body, properties, cause) => {
  expect(() => codecs.decode(body, properties, {})).toThrow(cause);
});

test('windows-1252 keeps its euro sign and its quotation marks', () => {
  const properties = { contentType: 'text/plain;charset=windows-1252' };

  expect(codecs.decode(Buffer.of(0x93, 0x80, 0xe9, 0x94), properties, {})).toBe('“€é”');
});

test('what is written reads back the same', () => {
  const roomy = new BodyCodecs([], 1 << 20, 'number');
  const values = fc.oneof(
    fc
      .json({ maxDepth: 4 })
      .filter((text) => !text.includes('__proto__'))
      .map((text) => JSON.parse(text)),
    fc.string({ unit: 'grapheme' }),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  );
  fc.assert(
    fc.property(values, (value) => {
      const { body, contentType } = roomy.encode(value, undefined, {});
      expect(roomy.decode(body, { contentType }, {})).toEqual(value);
    }),
  );
});

test('a value with no JSON form is refused', () => {
  const cycle: Record<string, unknown> = {};
  cycle.self = cycle;
  for (const value of [cycle, 1n, () => {}])
    expect(() => codecs.encode(value, undefined, {})).toThrow(/cannot be written as application\/json/);
});
