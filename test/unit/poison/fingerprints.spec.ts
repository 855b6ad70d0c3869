import { expect, test } from 'vitest';
import { fingerprintOf, readParked, renewedProperties } from '../../../lib/poison/parked-message.js';
import { messageJson } from '../../../lib/operations/cli/poison-views.js';
import { searchMessage } from '../../../lib/poison/search-message.js';
import { SearchText } from '../../../lib/poison/search-text.js';
import { viewOf } from '../../../lib/poison/parked-views.js';
import { Redactor } from '../../../lib/primitives/logging/redactor.js';

test('a delayed message that the broker has dead-lettered keeps its fingerprint when a scan renews it', () => {
  const headers = {
    'X-Due-Time': '2026-01-01T00:00:00.000Z',
    'x-death': [{ queue: 'jobs', reason: 'rejected', count: 1 }],
    'x-delivery-count': 1,
  };
  const stored = { body: Buffer.from('1'), properties: { messageId: 'm', headers } };
  const renewed = { ...stored, properties: renewedProperties(stored.properties, 'scan') };

  expect(fingerprintOf(readParked(renewed))).toBe(fingerprintOf(readParked(stored)));
});

test('a guess at a masked value cannot be tested against the fingerprint or the identity', () => {
  const redactor = new Redactor({ fields: ['iban'] });
  const parked = (body: object, token = 'salt-1') =>
    readParked({
      body: Buffer.from(JSON.stringify(body)),
      properties: { headers: { 'X-Poison-Token': token } },
    });
  const view = (body: object, token?: string) => viewOf(parked(body, token), 100, redactor);
  const body = { order: 1, cvv: '123', iban: 'DE1' };

  expect(view({ ...body, cvv: '999', iban: 'DE2' }).identity).toBe(view(body).identity);
  expect(view({ ...body, order: 2 }).identity).not.toBe(view(body).identity);
  expect(view(body, 'salt-2').fingerprint).not.toBe(view(body).fingerprint);
  expect(JSON.stringify([view(body), messageJson(parked(body), redactor)])).not.toContain('salt-1');
  expect(searchMessage(parked(body), new SearchText('salt-1', redactor)).match).toBeUndefined();
});
