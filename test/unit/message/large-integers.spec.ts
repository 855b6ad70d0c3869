import { expect, test } from 'vitest';
import { parseJson, writeJson } from '../../../lib/messages/codecs/json-body.js';
import { findLargeIntegers } from '../../../lib/messages/codecs/json-text.js';
import { boot } from '../../support/memory-app.js';

const UNSAFE = '9007199254740993';

test('the shortest unsafe integer is found wherever it stands, also behind shorter runs of digits', () => {
  for (let padding = 0; padding < 40; padding++) {
    for (let run = 1; run < UNSAFE.length; run++) {
      const before = `${' '.repeat(padding)}[${'1'.repeat(run)},`;

      expect(findLargeIntegers(`${before}${UNSAFE}]`)).toEqual([{ start: before.length, digits: UNSAFE }]);
      expect(findLargeIntegers(`${before}${UNSAFE.slice(1)}]`)).toBeUndefined();
    }
  }
});

test('an unsafe integer that is the whole text is found', () => {
  expect(findLargeIntegers(UNSAFE)).toEqual([{ start: 0, digits: UNSAFE }]);
});

test('a publish of a number that its consumer would park fails, and names the path', async () => {
  const { broker, publisher } = await boot();
  broker.declare({ queues: [{ name: 'jobs' }] });

  await expect(publisher.send('jobs', { ids: [1, 2 ** 60] })).rejects.toMatchObject({
    code: 'INVALID_MESSAGE',
    message: expect.stringContaining('payload.ids[1] is an integer beyond'),
  });
  expect(broker.queued('jobs')).toEqual([]);
});

test.each([2 ** 53, -(2 ** 60), 2 ** 69, new Number(2 ** 60), { toJSON: () => 2 ** 60 }])(
  "%o is refused by a sender as by a reader, and only under 'refuse'",
  (id) => {
    expect(() => parseJson(JSON.stringify({ id }), 'refuse')).toThrow('payload.id is');
    expect(() => writeJson({ id }, 'refuse')).toThrow('payload.id is');
    for (const mode of ['number', 'bigint', 'string'] as const)
      expect(writeJson({ id }, mode).toString()).toBe(JSON.stringify({ id }));
  },
);

test.each([2 ** 53 - 1, 1_766_687_840_123e6, 2 ** 70, Number.MAX_VALUE])('%d is sent and read', (id) => {
  expect(parseJson(writeJson({ id }).toString(), 'refuse')).toEqual({ id });
});

test.each(['1e400', '-1.8E+308', `${'9'.repeat(400)}.5`])(
  'a float that overflows is refused (%#)',
  (number) => {
    const text = `{"a":"1e400","b":[0,{"c":${number}}]}`;
    let warnings = 0;

    for (const mode of ['refuse', 'bigint', 'string'] as const)
      expect(() => parseJson(text, mode)).toThrow('payload.b[1].c is a number beyond');
    parseJson(text, 'number', 0, () => warnings++);
    expect(warnings).toBe(1);
  },
);
