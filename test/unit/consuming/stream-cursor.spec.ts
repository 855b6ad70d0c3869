import { expect, test } from 'vitest';
import { StreamCursor } from '../../../lib/consuming/subscriptions/stream-reading.js';

/** A cursor that has seen the offsets from 5 to 8, and has finished all but 6. */
function cursorWithGap() {
  const cursor = new StreamCursor(5);
  for (const offset of [5, 6, 7, 8]) cursor.delivered(offset);
  for (const offset of [5, 7, 8]) cursor.finished(offset);
  return cursor;
}

const toRun = (cursor: StreamCursor, offsets: number[]) => offsets.filter((one) => cursor.delivered(one));
const at = (value: number) => ({ '!': 'long', value });

test('a consumer that attaches again by choice runs only what it has not finished', () => {
  const cursor = cursorWithGap();

  expect(cursor.position()).toEqual(at(6));
  expect(toRun(cursor, [6, 7, 8, 9])).toEqual([6, 9]);
});

test('after a loss, all from the first unfinished message on runs again', () => {
  const cursor = cursorWithGap();
  cursor.lost();

  expect(cursor.position()).toEqual(at(6));
  expect(toRun(cursor, [6, 7, 8, 9])).toEqual([6, 7, 8, 9]);
});

test('nothing of a stream that was created anew is taken for finished', () => {
  const cursor = cursorWithGap();
  cursor.position();

  expect(toRun(cursor, [0, 1, 2])).toEqual([0, 1, 2]);
});

test('an unfinished message that retention has removed is not asked for again', () => {
  const cursor = cursorWithGap();
  cursor.position();

  expect(toRun(cursor, [8, 9])).toEqual([9]);
  expect(cursor.position()).toEqual(at(9));
});

test('a gap in the offsets does not make a running message finished', () => {
  const cursor = cursorWithGap();

  expect(toRun(cursor, [20])).toEqual([20]);
  expect(cursor.position()).toEqual(at(6));
});
