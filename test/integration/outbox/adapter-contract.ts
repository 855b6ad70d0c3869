import { expect, test } from 'vitest';
import { payloads } from '../../support/memory-app.js';
import { Jobs, type Rig, Slow } from './library-rig.js';

/** What the outbox and the inbox promise on any `Database`, to code that uses them as the guide says. */
export function adapterContract({ library, start, effect, effects, sql }: Rig) {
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
    const calls: ((tx: unknown) => Promise<unknown>)[] = [
      (tx: unknown) => outbox.in(tx).send(Jobs, 2),
      (tx: unknown) => outbox.in(tx).send(Jobs, 3, schedule),
      (tx: unknown) => outbox.in(tx).cancel('kept'),
    ];

    for (const call of calls) {
      let branch: Promise<unknown> | undefined;
      const failed = library.transaction(async (tx) => {
        await effect(tx, 'order');
        const first = library.run(tx, 'SELECT 1');
        branch = library.run(tx, sql.slow).then(() => call(tx));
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

  test('outbox.transaction commits what Publisher sends with it, in order, and rolls both back', async () => {
    const { outbox, publisher, broker } = await start();

    const result = await outbox.transaction(async (tx) => {
      await effect(tx, 'order');
      void publisher.send(Slow, 1);
      await Promise.all([2, 3].map((n) => publisher.send(Jobs, n)));
      return 'done';
    });
    const failed = outbox.transaction(async (tx) => {
      await effect(tx, 'lost');
      await publisher.send(Jobs, 4);
      throw new Error('no');
    });
    await expect(failed).rejects.toThrow(/^no$/);
    await broker.idle();

    expect([result, await effects()]).toEqual(['done', ['order']]);
    expect(payloads([...broker.published(Slow), ...broker.published(Jobs)])).toEqual([1, 2, 3]);
  });

  test('a writer that is kept past its transaction writes into no later one', async () => {
    const { outbox, broker } = await start();
    const kept: ReturnType<typeof outbox.in>[] = [];
    for (const isUsed of [true, false]) {
      const failed = library.transaction(async (tx) => {
        kept.push(outbox.in(tx));
        await (isUsed ? kept.at(-1)!.send(Jobs, 1) : effect(tx, 'first'));
        throw new Error('no');
      });
      await expect(failed).rejects.toThrow(/^no$/);

      const [late] = await library.transaction(async (tx) => {
        await effect(tx, 'next');
        return Promise.allSettled([kept.at(-1)!.send(Jobs, 2)]);
      });
      expect(late!.status).toBe('rejected');
    }

    await broker.idle();
    expect(broker.published(Jobs)).toEqual([]);
  });

  test("opens the inbox's transactions with the transaction option", async () => {
    const { handle, publisher, broker } = await start(
      library.adapter({
        transaction: (work) =>
          library.transaction(async (tx) => {
            await effect(tx, 'override');
            return work(tx);
          }),
      }),
    );
    await handle((tx) => effect(tx, 'handler'));

    await publisher.send(Jobs, 1);
    await broker.idle();

    expect(await effects()).toEqual(['handler', 'override']);
  });
}
