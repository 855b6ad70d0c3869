import { Injectable } from '@nestjs/common';
import {
  defineQueue,
  type MessageContext,
  Publisher,
  RabbitMonitor,
  type RabbitModuleOptions,
} from 'nestjs-warren';
import { Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { type Occurrence, Recurring, RecurringJobs, type RecurringOptions } from 'nestjs-warren/recurring';
import { TestBroker } from 'nestjs-warren/testing';
import { describe, expect, test } from 'vitest';
import { fromStore } from '../../../lib/persistence/module/stores.js';
import { DatabaseClient } from '../../../scripts/simulation/database/store/client.js';
import { memoryStore } from '../../../scripts/simulation/database/store/memory-store.js';
import { DatabaseServer } from '../../../scripts/simulation/database/store/server.js';
import { Clock } from '../../../lib/primitives/clock.js';
import { boot, fail } from '../../support/memory-app.js';
import { gate } from '../../support/store-rig.js';
import { TestClock } from '../../support/test-clock.js';
import { until } from '../../support/until.js';

const [MINUTE_MS, HOUR_MS, DAY_MS] = [60_000, 3_600_000, 86_400_000];
const QUEUE = 'shop.recurring.payouts';
type Work = (occurrence: Occurrence, ctx: MessageContext, publisher: Publisher) => unknown;

/** Makes a round trip without latency last a turn, and not a millisecond. */
class PromptClock extends Clock {
  override after(delayMs: number, wake: () => void) {
    return delayMs === 0 ? this.soon(wake) : super.after(delayMs, wake);
  }
}

/** A broker and a database whose time is `from`, and moves only with the broker's. */
function world(from = '2027-06-01T00:00:30Z') {
  const broker = new TestBroker(
    { delays: 'frozen', idleTimeoutMs: 30_000 },
    Object.assign(new TestClock(), { startedAt: Date.parse(from) }),
  );
  const time = broker.environment.clock.delays();
  const clock = new PromptClock();
  const server = new DatabaseServer(Object.assign(new PromptClock(), { now: () => time.now() }));
  // As on PostgreSQL, the relay's lease is not in the broker's time.
  const leaseServer = new DatabaseServer(clock);
  const runs: string[] = [];

  async function start(stated: RecurringOptions | undefined, work?: Work, options?: RabbitModuleOptions) {
    @Injectable()
    class Payouts {
      constructor(private readonly publisher: Publisher) {}

      @Recurring('payouts', stated ?? {})
      pay(occurrence: Occurrence, ctx: MessageContext) {
        runs.push(occurrence.scheduledAt.toISOString().slice(5, 16));
        return work?.(occurrence, ctx, this.publisher);
      }
    }
    const process = { name: 'test', clock, isAlive: true, enter: (task: () => void) => task() };
    const storeOn = (on: DatabaseServer) =>
      memoryStore(new DatabaseClient(on, process, { poolSize: 10, latencyMs: 0 }), 0);
    const store = { ...storeOn(server), leases: storeOn(leaseServer).leases };
    const imports = [RabbitOutboxModule.forRoot({ database: fromStore(() => store) })];
    // Instances are told apart by the time of their start.
    await broker.advance(1);
    const booted = await boot({ imports, providers: stated ? [Payouts] : [], options }, broker);
    await broker.idle();
    return { ...booted, jobs: booted.app.get(RecurringJobs) };
  }
  return { broker, server, runs, start };
}

describe('occurrences', () => {
  test.each([
    ['2027-03-27T00:00Z', ['03-27T01:30', '03-28T01:00', '03-29T00:30']],
    ['2027-10-30T00:00Z', ['10-30T00:30', '10-31T00:30', '11-01T01:30']],
  ])('are one message each on two instances, through the clock change after %s', async (from, expected) => {
    const { broker, runs, start } = world(from);
    const options = { cron: '30 2 * * *', timeZone: 'Europe/Berlin', inbox: true };
    await start(options);
    const { jobs, app } = await start(options);

    await broker.advance(2.5 * DAY_MS);

    expect(runs).toEqual(expected);
    expect(broker.handled(QUEUE)).toHaveLength(3);
    const [status] = await jobs.status();
    expect(status!.lastRun).toMatchObject({
      scheduledAt: `2027-${expected[2]}:00.000Z`,
      outcome: 'succeeded',
    });
    expect(Date.parse(status!.nextAt!) - Date.parse(status!.lastRun!.scheduledAt)).toBe(DAY_MS);
    expect(app.get(RabbitMonitor).status().recurring).toEqual([{ name: 'payouts', nextAt: status!.nextAt }]);
  });

  test('wait behind the retries of an earlier one, which is parked in the end', async () => {
    const { broker, runs, start } = world();
    const retry = { maxAttempts: 2, delaysMs: [90_000] };
    const { jobs } = await start({ cron: '* * * * *', retry }, () => runs.length <= 2 && fail());

    await broker.advance(100_000);
    expect(await jobs.status()).toMatchObject([
      { lastRun: { outcome: 'failed', error: 'no' }, lastSuccessAt: null },
    ]);
    await broker.advance(30_000);

    expect(runs).toEqual(['06-01T00:01', '06-01T00:01', '06-01T00:02']);
    expect(broker.poisoned()).toMatchObject([
      { properties: { messageId: 'payouts@2027-06-01T00:01:00.000Z' } },
    ]);
  });

  test('run once without an inbox when a message is delivered twice, and a foreign message is parked', async () => {
    const { broker, runs, start } = world();
    await start({ cron: '@hourly' });
    await broker.advance(HOUR_MS);
    const { payload, properties } = broker.handled(QUEUE)[0]!;

    await broker.deliver(QUEUE, payload, { messageId: properties.messageId });
    await broker.deliver(QUEUE, { scheduledAt: 'soon' });

    expect(runs).toHaveLength(1);
    expect(broker.poisoned()).toHaveLength(1);
  });

  test('run again when a middleware fails after the method, as one that commits does', async () => {
    const { broker, runs, start } = world();
    const around = (_: unknown, next: () => Promise<unknown>) =>
      next().then(() => runs.length === 1 && fail());
    const options = { middleware: [{ around }] };
    const { jobs } = await start({ cron: '@hourly', retry: { delaysMs: [1000] } }, undefined, options);

    await broker.advance(HOUR_MS);

    expect(runs).toEqual(['06-01T01:00', '06-01T01:00']);
    expect(await jobs.status()).toMatchObject([{ lastRun: { attempt: 2, outcome: 'succeeded' } }]);
  });

  test('do not start beside a call that has lost its connection and goes on', async () => {
    const { broker, runs, start } = world();
    const ending = gate();
    const first = await start({ cron: '@yearly' }, () => ending.opened);
    await start({ cron: '@yearly' });
    await first.jobs.trigger('payouts');
    await until(() => runs.length === 1);

    await broker.disconnect();
    await first.consumers.pause(QUEUE);
    await broker.reconnect();
    await broker.advance(3000);
    expect(runs).toHaveLength(1);

    ending.open();
    await until(async () => (await first.jobs.status())[0]!.lastRun!.outcome === 'failed');
    await broker.advance(1000);
    expect(runs).toHaveLength(2);
  });
});

describe('missed', () => {
  const cases = [
    [undefined, ['06-01T03:00']],
    ['skip', []],
    ['all', ['06-01T01:00', '06-01T02:00', '06-01T03:00']],
  ] as const;

  test.each(cases)('%s decides what runs after a downtime', async (missed, expected) => {
    const { broker, runs, start } = world();
    await (await start({ cron: '@hourly', missed })).app.close();
    await broker.advance(3.5 * HOUR_MS);

    await start({ cron: '@hourly', missed });
    await broker.advance(HOUR_MS);

    expect(runs).toEqual([...expected, '06-01T04:00']);
  });

  test.each(['pause', 'broker', 'database'] as const)(
    'covers a %s that keeps the job from running',
    async (cause) => {
      const { broker, server, runs, start } = world();
      const { consumers } = await start({ cron: '@hourly' });
      const [begin, end] = {
        pause: [() => consumers.pause(QUEUE), () => consumers.resume(QUEUE)],
        broker: [() => broker.disconnect(), () => broker.reconnect()],
        database: [async () => server.troubles.outages++, async () => server.troubles.outages--],
      }[cause];

      await begin!();
      await broker.advance(3.5 * HOUR_MS);
      await end!();
      await broker.idle();

      expect(runs).toEqual(['06-01T03:00']);
    },
  );
});

describe('a deploy', () => {
  test('puts its schedule in force beside the old instance, which gets its own back once it is alone', async () => {
    const { broker, runs, start } = world();
    await start({ cron: '* * * * *' });
    await broker.advance(MINUTE_MS);
    const next = await start({ cron: '*/2 * * * *' });

    // The store in memory has one clock, so the instances must look as often as they do in real time.
    const pass = async (ms: number) => {
      for (let left = ms; left > 0; left -= 10_000) await broker.advance(10_000);
    };
    await pass(3 * MINUTE_MS);
    expect(runs).toEqual(['06-01T00:01', '06-01T00:02', '06-01T00:04']);

    await next.app.close();
    await pass(2 * MINUTE_MS);
    expect(runs.slice(3)).toEqual(['06-01T00:05', '06-01T00:06']);
  });

  test("does not take the new schedule's earlier times for missed ones", async () => {
    const { broker, runs, start } = world();
    const old = await start({ cron: '0 1 * * *' });
    await broker.advance(3 * HOUR_MS);
    await old.app.close();

    await start({ cron: '0 2 * * *' });
    await broker.advance(DAY_MS);

    expect(runs).toEqual(['06-01T01:00', '06-02T02:00']);
  });

  test('that removes the job leaves no message behind', async () => {
    const { broker, start } = world();
    const old = await start({ cron: '@hourly' });
    const { jobs, app } = await start(undefined);
    await old.app.close();

    await broker.advance(DAY_MS);

    expect(broker.queued(QUEUE)).toEqual([]);
    expect(await app.get(Outbox).status()).toMatchObject({ backlog: 0, scheduled: 0 });
    expect(await jobs.status()).toMatchObject([{ name: 'payouts', nextAt: null }]);
  });
});

test('trigger starts one run now, unless its transaction rolls back', async () => {
  const { broker, start } = world();
  const seen: Occurrence[] = [];
  const { jobs, app } = await start({ cron: '@yearly' }, (occurrence) => seen.push(occurrence));

  await expect(app.get(Outbox).transaction(() => jobs.trigger('payouts').then(fail))).rejects.toThrow('no');
  await jobs.trigger('payouts');
  await broker.idle();

  expect(seen).toEqual([
    { name: 'payouts', scheduledAt: new Date('2027-06-01T00:00:30.001Z'), isTriggered: true },
  ]);
  await expect(jobs.trigger('payout')).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('skipDelays ends although each run adds a delay', async () => {
  const { broker, runs, start } = world();
  const Later = defineQueue<number>('later');
  const { publisher } = await start({ cron: '* * * * * *' }, (_, __, own) =>
    own.send(Later, 1, { delayMs: 5000 }),
  );
  await publisher.send(Later, 0, { delayMs: DAY_MS });

  await broker.skipDelays();

  expect(broker.queued(Later)).toMatchObject([{ payload: 0 }]);
  expect(runs).toEqual([expect.stringContaining('06-02')]);
});

test('the schedule comes from configuration too', async () => {
  const { broker, runs, start } = world();
  await start({}, undefined, {
    handlers: { 'Payouts.pay': { cron: '0 11 * * *', timeZone: 'Asia/Tokyo', timeoutMs: 9000 } },
  });

  await broker.advance(DAY_MS);

  expect(runs).toEqual(['06-01T02:00']);
});

describe('boot fails with the name of the handler', () => {
  test.each([
    [{}, 'cron'],
    [{ cron: '61 * * * *' }, 'cron "61 * * * *" is not valid'],
    [{ cron: '2030-01-01T00:00:00' }, 'is not valid'],
    [{ cron: '0 0 30 2 *' }, 'names no time'],
    [{ cron: '@daily', timeZone: 'Europe/Atlantis' }, 'timeZone "Europe/Atlantis" is not known'],
    [{ cron: '@daily', missed: 'twice' }, 'missed'],
    [{ cron: '@daily', concurrency: 2 }, 'takes no concurrency'],
    [{ cron: '@daily', timezone: 'UTC' }, 'timezone'],
  ])('for %j', async (options, text) => {
    const error = await world()
      .start(options as RecurringOptions)
      .catch((thrown: Error) => thrown);

    expect(error).toMatchObject({ code: 'CONFIG', message: expect.stringContaining('Payouts.pay: ') });
    expect((error as Error).message).toContain(text);
  });

  test('without an outbox', async () => {
    class Payouts {
      @Recurring('payouts', { cron: '@daily' })
      pay() {}
    }

    await expect(boot({ providers: [Payouts] })).rejects.toThrow(
      'Payouts.pay: @Recurring needs RabbitOutboxModule',
    );
  });
});
