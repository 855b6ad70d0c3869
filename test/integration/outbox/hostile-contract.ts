import { Outcome, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { until } from '../../support/index.js';
import { Jobs, type Rig, TIMEOUT_MS } from './library-rig.js';

const aborted = (signal: AbortSignal) => new Promise((resolve) => signal.addEventListener('abort', resolve));

/**
 * One effect for each message, whatever the handler does to its transaction. `seesStatements` is false for a user's own
 * `Database`, whose statements the module cannot refuse.
 */
export function transactionContract(
  { library, start, startStill, effect, effects, sql, engine }: Rig,
  { seesStatements }: { seesStatements: boolean },
) {
  const swallowed = (tx: unknown, text: string) => library.run(tx, text).catch(() => undefined);
  /** MySQL keeps no trace of a failed statement, so only a module that sees the statements knows of one. */
  const isBlind = !seesStatements && engine !== 'postgres';

  type Spoiler = [string, (tx: unknown) => unknown];
  const failures: Spoiler[] = [
    ['swallows a failed statement', (tx) => swallowed(tx, sql.failing)],
    ['leaves a failing statement un-awaited', (tx) => void swallowed(tx, sql.failing)],
    ['leaves a slow, failing statement un-awaited', (tx) => void swallowed(tx, sql.slowAndFailing)],
  ];

  if (isBlind)
    test.each(failures)('commits the rest of an attempt that %s, once', async (_, spoil) => {
      const { handle, publisher, broker } = await start();
      await handle((tx, { attempt }) => effect(tx, `attempt ${attempt}`).then(() => spoil(tx)));

      await publisher.send(Jobs, 1);
      await broker.skipDelays();

      expect(await effects()).toEqual(['attempt 1']);
    });

  test.each<Spoiler>([
    ['throws', () => Promise.reject(new Error('no'))],
    ['returns another outcome than an ack', () => Outcome.republish()],
    ...(isBlind ? [] : failures),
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

  test.each(sql.endings)(
    'a handler that runs %s itself, and writes on, has no second effect',
    async (ending) => {
      const { handle, publisher, broker } = await start();
      await handle(async (tx, { attempt }) => {
        if (attempt === 1) await swallowed(tx, ending);
        await effect(tx, `attempt ${attempt}`).catch(() => undefined);
      });

      await publisher.send(Jobs, 1);
      await broker.skipDelays();

      expect(await effects()).toEqual(isBlind ? [] : [seesStatements ? 'attempt 2' : 'attempt 1']);
      expect(broker.poisoned(Jobs)).toHaveLength(seesStatements ? 0 : 1);
    },
  );

  test('a savepoint lets a handler go on after an error, and text may mention COMMIT', async () => {
    const { handle, publisher, broker } = await start();
    await handle(async (tx) => {
      await library.run(tx, 'SAVEPOINT earlier');
      await swallowed(tx, sql.failing);
      await library.run(tx, 'ROLLBACK TO SAVEPOINT earlier');
      await effect(tx, '; COMMIT;');
    });

    await publisher.send(Jobs, 1);
    await broker.idle();

    expect(await effects()).toEqual(['; COMMIT;']);
  });

  test('lets no write of a timed-out or finished handler reach the database', async () => {
    const { handle, publisher, broker, clock } = await startStill();
    const handles: unknown[] = [];
    const atAbort: Promise<unknown>[] = [];
    await handle(async (tx, { attempt, signal }) => {
      handles.push(tx);
      await effect(tx, `attempt ${attempt}`);
      if (attempt > 1) return;
      void clock.advance(TIMEOUT_MS);
      await aborted(signal);
      // One write for each turn, so that some meet the rollback on its way.
      for (let turn = 0; turn < 20; turn++) {
        atAbort.push(effect(tx, 'during').catch(() => undefined));
        await new Promise(setImmediate);
      }
      await new Promise(() => {});
    }, TIMEOUT_MS);

    await publisher.send(Jobs, 1);
    await until(() => atAbort.length === 20);
    await Promise.all(atAbort);
    await broker.skipDelays();
    const late = await library.transaction(() => Promise.allSettled(handles.map((tx) => effect(tx, 'late'))));

    expect(late.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    expect(await effects()).toEqual(['attempt 2']);
  });

  test('lets no write of a handler whose channel is lost reach the database', async () => {
    const { handle, publisher, broker } = await start();
    let late: Promise<unknown> | undefined;
    await handle(async (tx, { redelivered, signal }) => {
      await effect(tx, redelivered ? 'second' : 'first');
      if (redelivered) return;
      void broker.disconnect();
      await (signal.aborted || aborted(signal));
      late = effect(tx, 'late').catch((error: unknown) => error);
    });

    await publisher.send(Jobs, 1);
    await until(() => late !== undefined);
    await broker.reconnect();

    await expect.poll(effects).toEqual(['second']);
    expect(await late).toBeInstanceOf(Error);
  });

  test("outbox.transaction's handle stops working at its end, and at its timeout", async () => {
    const { outbox, clock } = await startStill();
    const handles: unknown[] = [];

    await outbox.transaction((tx) => void handles.push(tx));
    const hanging = outbox.transaction(
      async (tx) => {
        handles.push(tx);
        await effect(tx, 'hung');
        await clock.advance(TIMEOUT_MS);
        await new Promise(() => {});
      },
      { timeoutMs: TIMEOUT_MS },
    );
    await expect(hanging).rejects.toMatchObject({ code: 'TIMEOUT' });
    const late = await Promise.allSettled(handles.map((tx) => effect(tx, 'late')));

    expect(late.filter(({ status }) => status === 'fulfilled')).toEqual([]);
    expect(await effects()).toEqual([]);
  });
}

/** Faults of the server cost no attempt. `closesConnections` is false for a user's own `Database`. */
export function serverContract(rig: Rig, { closesConnections }: { closesConnections: boolean }) {
  const { library, start, startStill, effect, effects, sql } = rig;
  const settled = () => effects().catch(() => []);

  test.each(['between statements', 'during a statement'])(
    'a session that is killed %s costs no attempt',
    async (when) => {
      const { handle, publisher } = await start(library.adapter(), 'real');
      let runs = 0;
      await handle(async (tx, { attempt }) => {
        await effect(tx, `attempt ${attempt}, run ${++runs}`);
        if (runs > 1) return;
        if (when === 'between statements') await sql.killSessions();
        else await library.run(tx, sql.killOwnSession);
      });

      await publisher.send(Jobs, 1);

      await expect.poll(settled).toEqual(['attempt 1, run 2']);
    },
  );

  if (rig.hasEveryFault)
    test('a connection that is lost during the commit costs no attempt', async () => {
      const { handle, publisher } = await start(library.adapter(), 'real');
      let runs = 0;
      await handle(async (tx, { attempt }) => {
        await effect(tx, `attempt ${attempt}, run ${++runs}`);
        if (runs === 1) await sql.killAtCommit((text) => library.run(tx, text));
      });

      await publisher.send(Jobs, 1);

      await expect.poll(settled).toEqual(['attempt 1, run 2']);
    });

  test('a serialization failure or a deadlock runs the attempt again, 20 times at most', async () => {
    const { handle, publisher, broker } = await start();
    const attempts: number[] = [];
    await handle(async (tx, { attempt }) => {
      const conflict = sql.conflicts[attempts.push(attempt) % 2]!;
      if (attempt === 1) await library.run(tx, conflict);
    });

    await publisher.send(Jobs, 1);
    await broker.skipDelays();

    expect(attempts).toEqual([...Array(21).fill(1), 2]);
  });

  test('a statement that waits for a lock ends with its attempt', async () => {
    const { handle, publisher, broker, clock } = await startStill();
    const unlock = await sql.lockEffects();
    let [hasEnded, hasTimedOut] = [false, false];
    await handle(async (tx, { attempt, signal }) => {
      signal.addEventListener('abort', () => (hasTimedOut = true));
      const writing = effect(tx, 'blocked').finally(() => (hasEnded = true));
      // After a stall, the server's own limit ends the statement before the attempt's deadline does.
      await (attempt === 1 ? Promise.allSettled([writing, aborted(signal)]) : writing);
    }, TIMEOUT_MS);

    await publisher.send(Jobs, 1);
    await until(async () => hasEnded || (await sql.lockWaiters()).length > 0);
    await clock.advance(TIMEOUT_MS);
    expect(hasTimedOut).toBe(true);
    await clock.hurry(1, broker.idle());

    await expect.poll(sql.lockWaiters).toEqual([]);
    await unlock();
    await broker.skipDelays();
    expect(await effects()).toEqual(['blocked']);
  });

  if (closesConnections && rig.hasEveryFault)
    test('waits while the server is read-only, and then leaves its read-only sessions', async () => {
      const { handle, publisher, app, broker } = await start(library.adapter(), 'real');
      await handle(async (tx, { attempt }) => {
        await effect(tx, `attempt ${attempt}`);
        await publisher.send('done', 1);
      });
      broker.declare({ queues: [{ name: 'done' }] });
      await sql.setReadOnly(true);
      await sql.killSessions();

      await publisher.send(Jobs, 1);
      await expect
        .poll(() => app.get(RabbitMonitor).status().consumers)
        .toMatchObject([{ state: 'down', error: expect.stringMatching(/read.only/i) }]);
      await sql.setReadOnly(false);

      await until(() => broker.queued('done').length === 1);
      expect(await effects()).toEqual(['attempt 1']);
      await sql.killSessions();
      await expect.poll(settled).toEqual(['attempt 1']);
    });
}
