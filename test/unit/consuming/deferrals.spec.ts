import { expect, test } from 'vitest';
import { forNewerInstance, postponed } from '../../../lib/messages/outcome.js';
import { testLogs } from '../../support/logs.js';
import { boot, fail } from '../../support/memory-app.js';

const ordered = { queue: 'jobs', orderBy: () => 'key', circuitBreaker: { failures: 2 } };

test('postponed messages give up their place, are no outage, and are parked with their cause', async () => {
  const { broker, consumers, publisher } = await boot();
  await consumers.subscribe(ordered, (id: number) => (id < 20 ? postponed('it has not started') : undefined));

  for (let id = 0; id <= 20; id++) await publisher.send('jobs', id);
  await broker.idle();
  expect(broker.handled().at(-1)).toMatchObject({ payload: 20, outcome: 'ack' });
  await broker.advance(156_000);

  const parked = { reason: 'attempts-exhausted', error: 'it has not started' };
  expect(broker.poisoned()).toMatchObject(Array.from({ length: 20 }, () => parked));
  expect(testLogs().matching(/put off .*: it has not started/)).toHaveLength(80);
  expect(testLogs().matching(/is failing|circuit breaker/)).toEqual([]);
});

test('a postponed message outlasts an outage of its queue', async () => {
  const { broker, consumers, publisher } = await boot();
  await consumers.subscribe('jobs', (id: number) => (id === 10 ? postponed('it has not started') : fail()));

  for (let id = 0; id <= 10; id++) await publisher.send('jobs', id);
  await broker.advance(600_000);

  expect(broker.poisoned()).toEqual([]);
});

test('a message waits an hour for a newer instance, and spends no attempt', async () => {
  const { broker, consumers } = await boot();
  await consumers.subscribe(ordered, () => forNewerInstance('its row is newer'));

  await broker.deliver('jobs', 1);
  await broker.advance(3_590_000);
  expect(broker.poisoned()).toEqual([]);
  await broker.advance(60_000);

  expect(broker.poisoned()).toMatchObject([{ reason: 'unhandled', error: 'its row is newer' }]);
  expect(new Set(broker.handled().map(({ attempt }) => attempt))).toEqual(new Set([1]));
  expect(testLogs().lines('warn')).toEqual([expect.stringContaining('its row is newer')]);
});
