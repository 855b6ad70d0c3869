import { Consumers, defineQueue, type MessageContext, Outcome } from 'nestjs-warren';
import { type AdapterOptions, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { beforeAll, expect, test } from 'vitest';
import { z } from 'zod';
import { openDatabase } from '../../support/database.js';
import { until } from '../../support/index.js';
import { boot, payloads } from '../../support/memory-app.js';
import type { Library } from './libraries.js';

const Jobs = defineQueue('jobs', { payload: z.number() });
const Slow = defineQueue('slow', {
  payload: z.number().refine(() => new Promise((ok) => setTimeout(ok, 20, true))),
});

/** What the outbox and the inbox promise on any `Database`. The broker is the in-memory one, since only the database varies. */
export function adapterContract(open: (url: string) => Promise<Library>, hasServer: boolean) {
  let library: Library;
  let owners = 0;

  beforeAll(async () => {
    const { url, drop } = await openDatabase();
    library = await open(url);
    await library.run(library.root, 'CREATE TABLE effects (what text)');
    return () => library.close().then(drop);
  });

  const effect = (tx: unknown, what: string) => library.run(tx, `INSERT INTO effects VALUES ('${what}')`);
  const effects = async () =>
    (await library.run(library.root, 'SELECT what FROM effects ORDER BY what')).map(({ what }) => what);

  async function start(options?: AdapterOptions<any>) {
    await library.run(library.root, 'DELETE FROM effects');
    const root = RabbitOutboxModule.forRoot({
      database: library.adapter(options),
      owner: `owner ${++owners}`,
    });
    const { app, broker, publisher } = await boot({ imports: [root] });
    const handle = (handler: (tx: any, ctx: MessageContext) => unknown, timeoutMs = 60_000) =>
      app
        .get(Consumers)
        .subscribe(
          { queue: Jobs, inbox: true, timeoutMs, retry: { maxAttempts: 2, delaysMs: [60_000] } },
          (_, ctx) => handler(ctx.transaction, ctx),
        );
    return { broker, publisher, handle, outbox: app.get<Outbox>(Outbox), logs: app.logs };
  }

  test('sends what commits, in the order of the calls, and nothing that rolls back', async () => {
    const { outbox, broker } = await start();

    await library.transaction((tx) =>
      Promise.all([1, 2, 3].map((n) => outbox.in(tx).send(Jobs, n, { key: 'k' }))),
    );
    const failed = library.transaction(async (tx) => {
      await effect(tx, 'order');
      await Promise.all([outbox.in(tx).send(Jobs, 4), outbox.in(tx).send(Jobs, 'bad' as never)]);
    });
    await expect(failed).rejects.toMatchObject({ code: 'INVALID_MESSAGE' });
    await broker.idle();

    expect(payloads(broker.published(Jobs))).toEqual([1, 2, 3]);
    expect(await effects()).toEqual([]);
    expect(await outbox.status()).toMatchObject({ backlog: 0, stuck: 0, leader: expect.any(String) });
  });

  test('refuses the root client and a finished transaction, and writes nothing after a rollback', async () => {
    const { outbox, broker } = await start();
    let late: Promise<unknown> | undefined;

    await expect(outbox.in(library.root).send(Jobs, 1)).rejects.toThrow('not given an open transaction');
    const [finished] = await library.transaction(async (tx) => [tx]);
    await expect(outbox.in(finished).send(Jobs, 2)).rejects.toThrow(/transaction|released/i);
    const failed = library.transaction(async (tx) => {
      late = outbox
        .in(tx)
        .send(Slow, 3)
        .catch((error: unknown) => error);
      throw new Error('no');
    });
    await expect(failed).rejects.toThrow('no');

    expect(await library.transaction(() => late!)).toBeInstanceOf(Error);
    await broker.idle();
    expect([...broker.published(Jobs), ...broker.published(Slow)]).toEqual([]);
  });

  test('sends and cancels nothing for a parallel branch that calls while the rollback is on its way', async () => {
    const { outbox, broker } = await start();
    const schedule = { at: new Date(Date.now() + 3_600_000), scheduleId: 'kept' };
    await library.transaction((tx) => outbox.in(tx).send(Jobs, 1, schedule));
    const calls = [
      (tx: unknown) => outbox.in(tx).send(Jobs, 2),
      (tx: unknown) => outbox.in(tx).send(Jobs, 3, schedule),
      (tx: unknown) => outbox.in(tx).cancel('kept'),
    ];

    for (const call of calls) {
      let branch: Promise<unknown> | undefined;
      const failed = library.transaction(async (tx) => {
        await effect(tx, 'order');
        const first = library.run(tx, 'SELECT 1');
        branch = library.run(tx, 'SELECT 1 FROM pg_sleep(0.05)').then(() => call(tx));
        await Promise.all([branch, first.then(() => Promise.reject(new Error('no')))]);
      });
      await expect(failed).rejects.toThrow('no');
      // The pool may lend the same connection to this transaction.
      await library.transaction((tx) => Promise.allSettled([effect(tx, 'next'), branch]));
    }
    await broker.advance(3_600_000);

    expect(payloads(broker.published(Jobs))).toEqual([1]);
  });

  test('schedules, replaces, cancels, lists and discards, with names of any characters', async () => {
    const { outbox, broker } = await start();
    const odd = `'?$1\0\ud800é"\\`;
    const at = new Date(Date.now() + 3_600_000);

    const cancelled = await library.transaction(async (tx) => {
      await outbox.in(tx).send(Jobs, 1, { at, scheduleId: odd });
      await outbox.in(tx).send(Jobs, 2, { at, scheduleId: odd, key: odd });
      await outbox.in(tx).send(Jobs, 3, { at, scheduleId: 'other' });
      await outbox.in(tx).send('missing', Buffer.from([0, 255]), { key: odd });
      return [await outbox.in(tx).cancel('other'), await outbox.in(tx).cancel('other')];
    });
    await broker.idle();
    const { stuckMessages, scheduledMessages } = await outbox.status();

    expect(cancelled).toEqual([true, false]);
    expect(scheduledMessages).toMatchObject([{ scheduleId: odd, key: odd, routingKey: 'jobs' }]);
    expect(stuckMessages).toMatchObject([{ key: odd, attempts: 1, waiting: 0 }]);
    expect([await outbox.retry(stuckMessages[0]!.id), await outbox.discard(stuckMessages[0]!.id)]).toEqual([
      true,
      true,
    ]);
    await broker.advance(3_600_000);
    expect(payloads(broker.published(Jobs))).toEqual([2]);
  });

  test('handles a message once, and commits its follow-up with it even when that is not awaited', async () => {
    const { handle, publisher, broker, outbox } = await start();
    await handle(async (tx) => {
      await effect(tx, 'charged');
      void outbox.in(tx).send(Slow, 7);
    });

    for (const messageId of ['a\0', 'a\0', 'a', 'a\0']) await publisher.send(Jobs, 1, { messageId });
    await broker.idle();

    expect(await effects()).toEqual(['charged', 'charged']);
    expect(payloads(broker.published(Slow))).toEqual([7, 7]);
  });

  test.each([
    ['throws', () => Promise.reject(new Error('no'))],
    ['returns another outcome than an ack', () => Outcome.republish()],
    ['swallows a failed statement', (tx: unknown) => library.run(tx, 'SELECT 1 / 0').catch(() => undefined)],
    ['rolls back by itself', (tx: unknown) => library.run(tx, 'ROLLBACK')],
  ])('leaves no trace of an attempt that %s, and runs the next', async (_, spoil) => {
    const { handle, publisher, broker } = await start();
    await handle(async (tx, { attempt }) => {
      await effect(tx, `attempt ${attempt}`);
      return attempt === 1 ? spoil(tx) : undefined;
    });

    await publisher.send(Jobs, 1);
    await broker.skipDelays();

    expect(await effects()).toEqual(['attempt 2']);
  });

  test('lets no write of a timed-out or finished handler reach the database', async () => {
    const { handle, publisher, broker } = await start();
    const handles: unknown[] = [];
    const atAbort: Promise<unknown>[] = [];
    await handle(async (tx, { attempt, signal }) => {
      handles.push(tx);
      await effect(tx, `attempt ${attempt}`);
      if (attempt > 1) return;
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      // One write for each turn, so that some meet the rollback on its way.
      for (let turn = 0; turn < 20; turn++) {
        atAbort.push(effect(tx, 'during').catch(() => undefined));
        await new Promise(setImmediate);
      }
      await new Promise(() => {});
    }, 1000);

    await publisher.send(Jobs, 1);
    await until(() => atAbort.length === 20);
    await Promise.all(atAbort);
    await broker.skipDelays();
    const late = await library.transaction(() => Promise.allSettled(handles.map((tx) => effect(tx, 'late'))));

    expect(late.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    expect(await effects()).toEqual(['attempt 2']);
  });

  if (hasServer)
    test('fails the attempt, and not the process, when the connection is lost in mid-handler', async () => {
      const { handle, publisher, broker } = await start();
      await handle(async (tx, { attempt }) => {
        await effect(tx, `attempt ${attempt}`);
        const [{ pid }] = await library.run(tx, 'SELECT pg_backend_pid() AS pid');
        if (attempt === 1) await library.run(library.root, `SELECT pg_terminate_backend(${pid}, 30000)`);
      });

      await publisher.send(Jobs, 1);
      await broker.skipDelays();

      expect(await effects()).toEqual(['attempt 2']);
    });

  test("opens the inbox's transactions with the transaction option", async () => {
    const { handle, publisher, broker } = await start({
      transaction: (work) =>
        library.transaction(async (tx) => {
          await effect(tx, 'override');
          return work(tx);
        }),
    });
    await handle((tx) => effect(tx, 'handler'));

    await publisher.send(Jobs, 1);
    await broker.idle();

    expect(await effects()).toEqual(['handler', 'override']);
  });
}
