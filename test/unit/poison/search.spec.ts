import { brotliCompressSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { jsonMistake } from '../../../lib/poison/json-mistake.js';
import { readParked } from '../../../lib/poison/parked-message.js';
import { searchMessage } from '../../../lib/poison/search-message.js';
import { SearchText, searchText } from '../../../lib/poison/search-text.js';
import { Redactor } from '../../../lib/primitives/logging/redactor.js';

const redactor = new Redactor({ fields: ['iban'] });

function search(text: string, body: string | Buffer, properties: object = {}, reveal = false) {
  const message = readParked({ body: Buffer.from(body), properties });
  return searchMessage(message, new SearchText(text, reveal ? undefined : redactor));
}

test.each([
  ['4711', '{"order":4711}'],
  ['4711', '{"order":"ORD-004711"}'],
  ['4711', 'INV4711A'],
  ['9007199254740993', '{"id":9007199254740993}'],
  ['19.90', '{"total":19.9}'],
  ['19.9', '{"total":19.900}'],
  ['20.00', '{"total":20}'],
  ['7f31', '7f319a2c-0000-4000-8000-000000000000'],
  ['a104', 'a1042b7c-0000-4000-8000-000000000000'],
  ['MÜLLER', '{"name":"M\\u00fcller"}'],
  ['Mu\u0308ller', 'Müller'],
  ['Müller', 'Mu\u0308ller'],
  ['注文 😀', '"\\u6ce8\\u6587 \\ud83d\\ude00"'],
  ['a/b', '"a\\/b"'],
  ['C:\\new', JSON.stringify('C:\\new')],
  ['"order": 4711', JSON.stringify({ inner: JSON.stringify({ order: 4711 }) })],
  ['a+b (c) [d] $e.*', 'x a+b (c) [d] $e.* y'],
])('%s is found in %s', (text, body) => {
  expect(search(text, body).match?.field).toBe('body');
});

test.each([
  ['4711', '{"order":147110}'],
  ['4711', '{"order":104711}'],
  ['A-1042', 'A-10421'],
  ['A1042', '{"order":"A10421"}'],
  ['4711.', '47112'],
  ['9007199254740992', '{"id":9007199254740993}'],
  ['19.90', '19.95'],
  ['20.00', '20.5'],
  ['a.c', 'abc'],
])('%s is not found in %s', (text, body) => {
  expect(search(text, body).match).toBeUndefined();
});

test.each([
  ['id', '', { messageId: 'Müller' }],
  ['correlation id', '', { correlationId: 'Müller' }],
  ['error', '', { headers: { 'X-Poison-Error': 'failed', 'X-Poison-Causes': 'no Müller' } }],
  ['header', '', { headers: { who: Buffer.from('Müller') } }],
  ['header', '', { headers: { who: [{ name: 'Müller' }] } }],
  ['body', gzipSync('Müller'), { contentEncoding: 'gzip' }],
  ['body', brotliCompressSync('Müller'), { headers: { compression: 'application/x-brotli' } }],
  ['body', Buffer.from('Müller', 'latin1'), { contentType: 'text/plain; charset=iso-8859-1' }],
  ['body', Buffer.from('\ufeffMüller', 'utf16le'), {}],
  ['body', Buffer.concat([Buffer.from([0x89, 0]), Buffer.from('Müller')]), {}],
])('a match in the %s is found, case %#', (field, body, properties) => {
  expect(search('müller', body, properties).match).toMatchObject({ field, text: 'Müller' });
});

test('a body that cannot be read says so, and the headers are still searched', () => {
  const headers = { order: { '!': 'long', value: 4711n } };

  expect(search('4711', 'x', { contentEncoding: 'warren-aes256gcm', headers })).toMatchObject({
    body: 'sealed',
    match: { before: 'order: ', text: '4711' },
  });
  expect(search('4711', Buffer.from([0x1f, 0x8b, 1]), { contentEncoding: 'gzip' })).toEqual({
    body: 'binary',
  });
});

const HIDING_PLACES: ((secret: string) => [string | Buffer, object])[] = [
  (secret) => [JSON.stringify({ order: 4711, password: secret }), {}],
  (secret) => [JSON.stringify({ order: 4711, inner: JSON.stringify({ payerIban: secret }) }), {}],
  (secret) => [gzipSync(`<order>4711</order><token>${secret}</token>`), { contentEncoding: 'gzip' }],
  (secret) => [Buffer.from(`\x89 4711 token=${secret}`, 'latin1'), {}],
  (secret) => ['', { headers: { order: 4711, authorization: secret } }],
  (secret) => ['', { headers: { order: { id: 4711, apiKey: Buffer.from(secret) } } }],
  (secret) => ['', { headers: { 'X-Poison-Error': `order 4711 at amqp://me:${secret}@host` } }],
  (secret) => ['', { correlationId: `4711 token=${secret}` }],
];

test.each(HIDING_PLACES)('no answer depends on a masked value, case %#', (hide) => {
  for (const guess of ['4711', 'masked9', 'masked', 'k', '9', 'zzz', '[masked]', ': masked9'])
    expect(search(guess, ...hide('masked9')), guess).toEqual(search(guess, ...hide('zzz')));

  expect(search('4711', ...hide('masked9')).match).toBeDefined();
  expect(search('masked9', ...hide('masked9'), true).match?.text).toBe('masked9');
});

test('the text loses what was copied with it, and is refused when empty or too long', () => {
  const read = (text: string) => searchText(text, 'text', []);

  expect(['\ufeff 4711\u200b\n', ' ', 'x'.repeat(256)].map(read)).toEqual(['4711', undefined, undefined]);
});

test.each([
  ['{\n  "total": 19,90\n}', 'a name in double quotes at line 2, column 15'],
  ['{"a":\r\n oops}', 'a value at line 2, column 2'],
  ['[1,]', 'a value at line 1, column 4'],
  ['{"a":1', 'a comma or } at line 1, column 7'],
  ['"a\\x"', 'a closing quote or a valid escape at line 1, column 3'],
  ['{} {}', 'the end at line 1, column 4'],
  ['', 'a value at line 1, column 1'],
])('the mistake in %j has a line and a column', (text, expected) => {
  expect(jsonMistake(text)).toBe(`expected ${expected}`);
});

test('a mistake is found exactly where JSON.parse fails', () => {
  const parses = (text: string) => {
    try {
      return JSON.parse(text) !== undefined;
    } catch {
      return false;
    }
  };
  const stray = fc.constantFrom('', ...'{}[],:"\\ \n0-e.\u00a0'.split(''));
  fc.assert(
    fc.property(fc.json({ maxDepth: 3 }), fc.nat(), stray, fc.nat(1), (json, place, added, removed) => {
      const at = place % (json.length + 1);
      const text = json.slice(0, at) + added + json.slice(at + removed);
      expect(jsonMistake(text) === undefined, text).toBe(parses(text));
    }),
    { numRuns: 1000 },
  );
});
