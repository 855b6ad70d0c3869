import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { exactProperties, withHeaders } from '../../../lib/messages/received-properties.js';
import { tableBytes } from '../../../lib/messages/field-table.js';
import {
  anyBytes,
  anyField,
  entries,
  onlyHeaders,
  received,
  shortBytes,
  sizedField,
  uint32,
  writtenProperties,
} from '../../support/wire-values.js';

/** Names that stay distinct as text, and keep their order as an object's keys. */
const table = fc
  .array(fc.tuple(anyBytes, anyField), { maxLength: 6 })
  .map((all) => entries(all.map(([name, field], n) => [Buffer.concat([Buffer.from(`h${n}`), name]), field])));
const text = fc.oneof(anyBytes, fc.constant(Buffer.alloc(255, 0xff))).map(shortBytes);
const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });

/** All fourteen properties, as a client in any language may have written them. */
const anyProperties = fc
  .tuple(text, text, table, bytes(2), text, text, text, text, bytes(8), text, text, text, text)
  .map(([type, encoding, headers, ...rest]) =>
    Buffer.concat([Buffer.of(0xff, 0xfc), type, encoding, uint32(headers.length), headers, ...rest]),
  );

test('a copy is written as the bytes that arrived, whether or not its headers were read', () => {
  const property = fc.property(anyProperties, fc.boolean(), (sent, wasRead) => {
    const properties = received(sent);
    const copy = exactProperties(wasRead ? withHeaders(properties, { ...properties.headers }) : properties);

    expect(writtenProperties(copy).toString('hex')).toBe(sent.toString('hex'));
    expect(tableBytes(copy.headers)).toBe(writtenProperties({ headers: copy.headers }).length - 2);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

test('nested tables whose names are not UTF-8 are encoded once, and not again for each level', () => {
  let field = Buffer.from('V');
  for (let depth = 0; depth < 100; depth++) field = sizedField('F', entries([[Buffer.of(0xff), field]]));
  const sent = onlyHeaders(entries([[Buffer.from('deep'), field]]));
  const properties = received(sent);

  const toString = vi.spyOn(Buffer.prototype, 'toString');
  const copy = exactProperties(properties);
  const encodings = toString.mock.calls.filter(([encoding]) => encoding === 'base64').length;
  toString.mockRestore();

  expect(encodings).toBe(1);
  expect(writtenProperties(copy)).toEqual(sent);
});

test('what was changed since a message arrived is written with its new value', () => {
  const long = Buffer.from('6c0000000000000005', 'hex');
  const properties = received(
    onlyHeaders(entries(['kept', 'changed', 'gone'].map((name) => [Buffer.from(name), long]))),
  );
  properties.headers!.changed = 6;
  delete properties.headers!.gone;
  const rawId = exactProperties(received(Buffer.from('008001ff', 'hex')));

  expect(exactProperties(properties).headers).toEqual({ kept: { '!': 'long', value: 5 }, changed: 6 });
  expect(received(writtenProperties({ ...rawId, messageId: 'new' })).messageId).toBe('new');
});

test.each([
  ['nothing', ''],
  ['a value that is cut short', '5300000005'],
  ['two values', '5656'],
  ['a NaN', '41000000056' + '67fc00000'],
])('an encoded header that holds %s is refused', (_, hex) => {
  const value = Buffer.from(hex, 'hex').toString('base64');

  expect(() => tableBytes({ bad: { '!': 'encoded', value } })).toThrow(
    'cannot carry the value of headers.bad',
  );
});
