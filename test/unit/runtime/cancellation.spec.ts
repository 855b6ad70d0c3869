import { expect, test } from 'vitest';
import { onAbort } from '../../../lib/primitives/async.js';
import { Cancellation } from '../../../lib/primitives/cancellation.js';

test("the watchers are called once and in order, before the user's listeners, unless they have left", () => {
  const cancellation = new Cancellation();
  const calls: string[] = [];
  cancellation.signal.addEventListener('abort', () => calls.push('user'));
  onAbort(cancellation, () => (calls.push('first'), unwatch()));
  const unwatch = onAbort(cancellation, () => calls.push('left'));
  onAbort(cancellation, () => calls.push('last'));

  cancellation.abort('why');
  cancellation.abort('again');

  expect(calls).toEqual(['first', 'last', 'user']);
  expect([cancellation.reason, cancellation.signal.reason]).toEqual(['why', 'why']);
});

test('a signal that is asked for after the abort has its reason', () => {
  const cancellation = new Cancellation();
  const reason = new Error('late');

  cancellation.abort(reason);

  expect(cancellation.signal).toMatchObject({ aborted: true, reason });
  expect(() => cancellation.throwIfAborted()).toThrow(reason);
});
