import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { charsetOf, decodeText } from '../../../lib/messages/codecs/encodings.js';
import { Redactor } from '../../../lib/primitives/logging/redactor.js';
import { editedMessage } from '../../../lib/poison/replay.js';
import { viewOf } from '../../../lib/poison/parked-views.js';
import { readParked } from '../../../lib/poison/parked-message.js';

const deps = { maxMessageBytes: 1000, clock: new Clock() };

const parked = (body: Buffer, compression: string) =>
  readParked({ body, properties: { headers: { compression } } });
const headersAfterEdit = (message: ReturnType<typeof parked>) =>
  editedMessage(message, 'jobs', { body: '{"id":2}' }, deps).properties.headers;

test("an edit keeps an app's own header named compression", () => {
  expect(headersAfterEdit(parked(Buffer.from('{"id":1}'), 'lossless'))).toMatchObject({
    compression: 'lossless',
  });
});

test('a body that kombu compressed is shown as text, and its edit is not marked as compressed', () => {
  const message = parked(deflateSync('{"id":1}'), 'application/x-gzip');

  expect(viewOf(message, 100)).toMatchObject({ body: '{"id":1}', encoding: 'utf8' });
  expect(headersAfterEdit(message)).not.toHaveProperty('compression');
});

test.each([
  [{ contentType: 'application/json; charset=ISO-8859-1' }, 'latin1'],
  [{ contentType: 'application/json', contentEncoding: 'iso-8859-1' }, 'latin1'],
  [{ contentType: 'application/json;charset="utf-16le"' }, 'utf16le'],
] as const)(
  'a body labelled %j is shown as text, and a handler reads its edit as typed',
  (properties, bytes) => {
    const message = readParked({ body: Buffer.from('{"to":"Zoë","cvv":1}', bytes), properties });

    const edited = editedMessage(message, 'jobs', { body: '{"to":"Zoë €"}' }, deps);

    expect(viewOf(message, 100, new Redactor()).body).toBe('{"to":"Zoë","cvv":"[masked]"}');
    const { contentType = '', contentEncoding } = edited.properties;
    expect(decodeText(edited.body, charsetOf(contentType) ?? contentEncoding)).toBe('{"to":"Zoë €"}');
  },
);

test('an edit keeps the label of bytes that are not UTF-8, and refuses them under the label UTF-8', () => {
  const body = Buffer.from('Zoë', 'latin1');
  const edit = (contentEncoding: string) =>
    editedMessage(readParked({ body, properties: { contentEncoding } }), 'jobs', { body }, deps);

  expect(edit('gzip:ISO-8859-1')).toMatchObject({ body, properties: { contentEncoding: 'ISO-8859-1' } });
  expect(() => edit('utf-8')).toThrow('is not UTF-8');
});

test("an edit corrects the charset in an XML document's declaration", () => {
  const xml = '<?xml version="1.0" encoding="ISO-8859-1"?><to>Zoë</to>';
  const message = readParked({ body: Buffer.from(xml, 'latin1'), properties: { contentType: 'text/xml' } });

  const { body } = editedMessage(message, 'jobs', { body: viewOf(message, 100).body }, deps);

  expect(body.toString()).toBe('<?xml version="1.0" encoding="UTF-8"?><to>Zoë</to>');
});
