import { Injectable } from '@nestjs/common';
import { Consumer, InjectPoisonQueues, MessageContext, Outcome, PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';
import { drainIds, numbered, park, parkedJobs } from '../../support/parking.js';

async function setUp(ids: string[], table?: object) {
  const raw = await rawClient();
  await parkedJobs(raw, ids, table);
  return { raw, poison: (await bootApp()).get(PoisonQueues) };
}

test('a replayed message reaches its own handler with fresh attempts, and no other queue', async () => {
  const seen: unknown[] = [];
  const on = (key: string) => ({
    queue: 'jobs',
    bindings: [{ exchange: 'orders', routingKeys: [key] }],
    retry: { maxAttempts: 2, delaysMs: [0] },
  });
  @Injectable()
  class Handlers {
    isBroken = true;
    constructor(@InjectPoisonQueues() readonly poison: PoisonQueues) {}
    @Consumer(on('order.*')) other() {
      seen.push('the wrong handler');
    }
    @Consumer(on('order.paid')) paid(
      payload: unknown,
      { attempt, exchange, routingKey, headers }: MessageContext,
    ) {
      if (this.isBroken) throw new Error('no');
      seen.push({
        payload,
        attempt,
        exchange,
        routingKey,
        tenant: headers.tenant,
        reason: headers['X-Poison-Reason'],
      });
    }
  }
  const handlers = (await bootApp({ providers: [Handlers] })).get(Handlers);
  const raw = await rawClient();
  await raw.declareQueue('audit');
  await raw.bind('audit', 'orders', '#');
  await raw.publish('orders', 'order.paid', { n: 1 }, { headers: { tenant: 'acme' } });
  await until(() => raw.depth('jobs.poison'));
  handlers.isBroken = false;

  expect(await handlers.poison.replay('jobs')).toMatchObject({ count: 1 });

  await expect
    .poll(() => seen)
    .toEqual([
      { payload: { n: 1 }, attempt: 1, exchange: 'orders', routingKey: 'order.paid', tenant: 'acme' },
    ]);
  expect([await raw.depth('audit'), await raw.depth('jobs.poison')]).toEqual([1, 0]);
});

test('replay takes only what passes the filters, and the rest keeps its order', async () => {
  const { raw, poison } = await setUp([], { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 });
  await park(raw, ['a', 'b', 'c', 'd'], { 'X-Discarded-Time': '2020-01-01T00:00:00Z' });
  await park(raw, ['e'], { 'X-Poison-Reason': 'invalid' });
  await park(raw, ['f', 'g', 'h']);

  expect(await poison.replay('jobs', { dryRun: true })).toMatchObject({ count: 8 });
  expect(await poison.replay('jobs', { ids: ['c', 'x'] })).toMatchObject({ count: 1, skipped: 7 });
  await poison.replay('jobs', { reason: 'invalid' });
  await poison.replay('jobs', { since: new Date('2021-01-01'), limit: 2 });
  await poison.replay('jobs', { limit: 1 });

  expect(await drainIds(raw, 'jobs')).toEqual(['c', 'e', 'f', 'g', 'a']);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['b', 'd', 'h']);
});

test('picking from a long queue keeps the order of the rest', async () => {
  const ids = numbered(1200);
  const { raw, poison } = await setUp(ids, { 'x-queue-type': 'quorum', 'x-delivery-limit': 0 });

  await poison.replay('jobs', { ids: ['m3', 'm1100'] });

  expect(await drainIds(raw, 'jobs')).toEqual(['m3', 'm1100']);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(ids.filter((id) => id !== 'm3' && id !== 'm1100'));
});

test('what a purge has counted is gone, however many it acks at its very end', async () => {
  const ids = numbered(3000);
  const { raw, poison } = await setUp(ids);
  const kept = ids.filter((_, index) => index % 100 === 0);

  await poison.purge('jobs', { ids: ids.filter((id) => !kept.includes(id)) });

  expect(await drainIds(raw, 'jobs.poison')).toEqual(kept);
});

test('a message stays parked when its queue refuses the copy, or is gone', async () => {
  const { raw, poison } = await setUp(numbered(5), { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 });
  await raw.deleteQueue('jobs');
  await expect(poison.replay('jobs')).rejects.toThrow('There is no queue "jobs"');

  await raw.declareQueue('jobs', { arguments: { 'x-max-length': 2, 'x-overflow': 'reject-publish' } });
  await expect(poison.replay('jobs')).rejects.toMatchObject({
    code: 'NACKED',
    message: expect.stringContaining('2 replayed'),
  });
  for (let again = 0; again < 3; again++) await expect(poison.replay('jobs')).rejects.toThrow('0 replayed');

  expect(await drainIds(raw, 'jobs')).toEqual(['m0', 'm1']);
  expect((await drainIds(raw, 'jobs.poison')).sort()).toEqual(['m2', 'm3', 'm4']);
});

test('when copies cannot reach the poison queue, a replay ends with an error and loses nothing', async () => {
  const ids = numbered(600);
  const raw = await rawClient();
  await parkedJobs(raw, ids);
  await raw.declareExchange('unbound', 'direct');
  const poison = (await bootApp({ options: { declare: 'off' } })).get(PoisonQueues);

  const replayed = poison.replay('jobs', { ids: ['m590'], republishExchange: 'unbound' });

  await expect(replayed).rejects.toMatchObject({ code: 'UNROUTABLE' });
  await expect.poll(() => raw.depth('jobs.poison')).toBe(600);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(ids);
});

test('a queue that is deleted during a replay costs no message', async () => {
  const { raw, poison } = await setUp(numbered(200));

  const replayed = poison.replay('jobs', { ratePerSecond: 5 }).catch((error) => error);
  await until(() => raw.depth('jobs'));
  await raw.deleteQueue('jobs');

  const [, count] = /\((\d+) replayed/.exec((await replayed).message)!;
  expect(await drainIds(raw, 'jobs.poison')).toHaveLength(200 - Number(count));
});

test("in a shared poison queue, each operation touches only its own queue's messages", async () => {
  @Injectable()
  class Handlers {
    @Consumer({ queue: 'jobs', poison: { queue: 'failed' }, autoStart: false }) jobs() {}
    @Consumer({ queue: 'mail', poison: { queue: 'failed' }, autoStart: false }) mail() {}
    @Consumer({ queue: 'noise', poison: 'drop' }) noise() {}
  }
  const poison = (await bootApp({ providers: [Handlers] })).get(PoisonQueues);
  const raw = await rawClient();
  await park(raw, ['job'], {}, 'failed');
  await park(raw, ['mail1', 'mail2'], { 'X-Original-Queue': 'mail' }, 'failed');
  await raw.send('failed', '', { messageId: 'stray' });

  expect(await poison.list('mail')).toMatchObject({ poisonQueue: 'failed', count: 3, foreign: 1 });
  expect(await poison.purge('mail', { limit: 1 })).toMatchObject({ count: 1, skipped: 1, foreign: 2 });
  expect(await poison.replay('jobs')).toMatchObject({ count: 1, foreign: 2 });
  await expect(poison.list('noise')).rejects.toThrow("goes to 'drop'");

  expect(await drainIds(raw, 'jobs')).toEqual(['job']);
  expect(await drainIds(raw, 'failed')).toEqual(['mail2', 'stray']);
});

test('an account that may not use the default exchange looks and replays through its republish exchange', async () => {
  const routes: string[] = [];
  @Injectable()
  class Handlers {
    @Consumer({
      queue: 'app.jobs',
      republishExchange: 'app.again',
      bindings: [{ exchange: 'app.in', routingKeys: ['job'] }],
    })
    handle(_: unknown, ctx: MessageContext) {
      if (routes.push(`${ctx.exchange} ${ctx.routingKey}`) === 1) return Outcome.poison('once');
    }
  }
  const { url } = await (
    await testVhost()
  ).addUser({ configure: '^app\\.', write: '^app\\.', read: '^app\\.' });
  const poison = (await bootApp({ providers: [Handlers], options: { url } })).get(PoisonQueues);
  const raw = await rawClient();
  await raw.publish('app.in', 'job', {});
  await until(() => raw.depth('app.jobs.poison'));

  for (let look = 0; look < 3; look++) expect((await poison.list('app.jobs')).count).toBe(1);
  await poison.replay('app.jobs');

  await expect.poll(() => routes).toEqual(['app.in job', 'app.in job']);
});

test('what the broker dead-lettered is listed with its reason, and replayed with its route', async () => {
  const routes: string[] = [];
  const queueOptions = { arguments: { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'dead' } };
  @Injectable()
  class Handlers {
    @Consumer({ queue: 'jobs', queueOptions, bindings: [{ exchange: 'in', routingKeys: ['job'] }] })
    handle(_: unknown, ctx: MessageContext) {
      if (routes.push(`${ctx.exchange} ${ctx.routingKey}`) === 1) return Outcome.reject();
    }
  }
  const raw = await rawClient();
  await raw.declareQueue('dead', { arguments: { 'x-queue-type': 'quorum' } });
  const poison = (await bootApp({ providers: [Handlers] })).get(PoisonQueues);
  await raw.publish('in', 'job', {});
  await until(() => raw.depth('dead'));

  for (let look = 0; look < 3; look++) {
    const { groups } = await poison.list('jobs', { poisonQueue: 'dead' });
    expect(groups).toMatchObject([{ reason: 'rejected', count: 1, oldest: expect.any(Date) }]);
  }
  await poison.replay('jobs', { poisonQueue: 'dead' });

  await expect.poll(() => routes).toEqual(['in job', 'in job']);
});
