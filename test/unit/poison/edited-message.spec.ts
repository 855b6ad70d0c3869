import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { editedMessage } from '../../../lib/poison/edited-message.js';
import { viewOf } from '../../../lib/poison/message-view.js';
import { readParked } from '../../../lib/poison/parked-message.js';

const parked = (body: Buffer, compression: string) =>
  readParked({ body, properties: { headers: { compression } } });
const headersAfterEdit = (message: ReturnType<typeof parked>) =>
  editedMessage(message, 'jobs', { body: '{"id":2}' }, 1000).properties.headers;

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
