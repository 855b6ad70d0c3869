import { expect, test } from 'vitest';
import { fingerprintOf, readParked, renewedProperties } from '../../../lib/poison/parked-message.js';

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
