import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { Connection } from '../../../lib/broker/connection/connection.js';
import type { Dialer } from '../../../lib/broker/connection/dialer.js';
import { DEFAULT_BACKOFF } from '../../../lib/primitives/backoff.js';
import { RabbitError } from '../../../lib/primitives/errors.js';
import type { ChannelEvents, RawConnectionEvents } from '../../../lib/broker/port.js';

test('a recovery does not run in the async context of the handler that noticed the loss', async () => {
  const message = new AsyncLocalStorage<string>();
  const seen: [string, string | undefined][] = [];
  const note = (what: string) => void seen.push([what, message.getStore()]);
  let linkEvents!: RawConnectionEvents;
  let channelEvents!: ChannelEvents;
  const raw = {
    openChannel: async (_: string, events: ChannelEvents) => void (channelEvents = events),
    close: async () => {},
  };
  const dial = async (events: RawConnectionEvents) => {
    note('dial');
    linkEvents = events;
    return { raw, endpoint: 'broker' };
  };
  const connection = new Connection(
    'consuming',
    { dial } as unknown as Dialer,
    DEFAULT_BACKOFF,
    ({ type }) => note(type),
    new Clock(),
  );
  connection.connect();
  await connection.whenOpen(30_000);
  await connection.openChannel('plain', { closed: () => note('channel closed') });
  seen.length = 0;

  message.run('order 7', () => {
    const error = new RabbitError('CONNECTION_LOST', 'write EPIPE');
    channelEvents.closed?.(error);
    linkEvents.lost(error);
  });
  await connection.whenOpen(30_000);
  await connection.close('done');

  expect(seen).toEqual(
    ['channel closed', 'disconnected', 'recovering', 'dial', 'connected'].map((what) => [what, undefined]),
  );
});
