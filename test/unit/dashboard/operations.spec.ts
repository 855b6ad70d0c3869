import { Writable } from 'node:stream';
import { expect, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { Operations } from '../../../lib/operations/dashboard/operations.js';

test('a shutdown does not wait for the client of an export that has stopped reading', async () => {
  const stalled = Object.assign(new Writable({ highWaterMark: 1, write() {} }), {
    writeHead() {},
    removeHeader() {},
  });
  const operations = new Operations(new Clock());
  const info = {
    verb: 'read',
    isWrite: false,
    connection: 'default',
    queue: 'jobs',
    poisonQueue: 'jobs.poison',
    by: 'ada',
  };
  const exporting = operations.run(info, stalled as never, ({ sendLine }) => sendLine('{}'));

  const closing = operations.close();

  expect(stalled.destroyed).toBe(true);
  await Promise.all([closing, exporting]);
});
