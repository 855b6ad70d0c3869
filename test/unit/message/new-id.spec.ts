import { expect, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';

test('ids are distinct UUIDs of version 4, with every random digit in use', () => {
  const clock = new Clock();
  const ids = Array.from({ length: 2000 }, () => clock.newId());

  const form = /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/;
  expect(ids.filter((id) => !form.test(id))).toEqual([]);
  expect(new Set(ids).size).toBe(ids.length);
  const variety = Array.from({ length: 36 }, (_, at) => new Set(ids.map((id) => id[at])).size);
  expect(variety.filter((digits) => digits === 16)).toHaveLength(30);
});
