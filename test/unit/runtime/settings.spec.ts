import { expect, test } from 'vitest';
import { readSettings } from '../../../lib/runtime/settings.js';

function read(options: object) {
  const problems: string[] = [];
  return { ...readSettings({ url: 'amqp://broker', ...options }, 'default', problems), problems };
}

test('the defaults are the documented ones', () => {
  expect(read({})).toMatchObject({
    problems: [],
    startup: 'wait',
    startupTimeoutMs: 30_000,
    heartbeatSeconds: 15,
    connectTimeoutMs: 10_000,
    recovery: { type: 'exponential', initialMs: 100, maxMs: 10_000, jitter: true },
    shutdownTimeoutMs: 20_000,
    declare: 'assert',
    publisher: {
      channels: 4,
      timeoutMs: 30_000,
      sendAttempts: 3,
      maxBuffered: 100_000,
      maxBufferedBytes: 2 ** 27,
      confirms: true,
    },
    maxMessageBytes: 2 ** 24,
    globalEnhancers: false,
    redactPayload: true,
  });
});

test('numbers and booleans may be text, and an unset value takes the default', () => {
  const given = {
    heartbeatSeconds: ' 5 ',
    recovery: 'FALSE',
    publisher: { confirms: '0', channels: undefined },
    declare: null,
  };
  expect(read(given)).toMatchObject({
    problems: [],
    heartbeatSeconds: 5,
    recovery: false,
    publisher: { confirms: false, channels: 4 },
    declare: 'assert',
  });
});

test.each(['', '5s', '1.5', '-1', Number.NaN, true, 2 ** 31])('%j is not a duration', (connectTimeoutMs) => {
  expect(read({ connectTimeoutMs }).problems).toEqual([expect.stringMatching(/^connectTimeoutMs must be/)]);
});

test('fields and URLs give the same endpoints', () => {
  const fields = read({ url: undefined, hosts: ['a', 'b:5673'], username: 'u', password: 'p/é', vhost: 'v' });
  const urls = read({ url: ['a', 'b:5673'].map((host) => `amqp://u:p%2F%C3%A9@${host}/v`) });
  expect(fields.endpoints).toEqual(urls.endpoints);
  expect(urls.endpoints).toMatchObject([{ port: 5672, password: 'p/é' }, { port: 5673 }]);
});
