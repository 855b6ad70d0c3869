import { expect, onTestFinished, test, vi } from 'vitest';
import { openMysqlPool } from '../../support/database.js';
import { payloads } from '../../support/memory-app.js';
import { Jobs, type Rig } from './library-rig.js';

const caught = (work: Promise<unknown>) =>
  work.then(
    () => undefined,
    (error: unknown) => error,
  );

/** What only MySQL and MariaDB make hard. `seesStatements` is false for a user's own `Database`. */
export function mysqlContract(rig: Rig, { seesStatements }: { seesStatements: boolean }) {
  const { library, start, effect, effects } = rig;

  /** The server rolls back the transaction that has written less. `behind` is called while the losing statement is under way. */
  async function loseDeadlock(tx: unknown, behind: () => Promise<unknown> = async () => {}) {
    const rival = await openMysqlPool(rig.url).getConnection();
    onTestFinished(() => rival.destroy());
    await rival.query('BEGIN');
    await rival.query('INSERT INTO locks (id) VALUES ?', [Array.from({ length: 100 }, (_, n) => [n + 3])]);
    await rival.query('UPDATE locks SET n = n + 1 WHERE id = 2');
    await library.run(tx, 'UPDATE locks SET n = n + 1 WHERE id = 1');
    const waiting = rival.query('UPDATE locks SET n = n + 1 WHERE id = 1');
    const [error] = await Promise.all([
      caught(library.run(tx, 'UPDATE locks SET n = n + 1 WHERE id = 2')),
      caught(new Promise(setImmediate).then(behind)),
    ]);
    await waiting;
    await rival.query('ROLLBACK');
    expect(error).toBeInstanceOf(Error);
    return error;
  }

  test('a deadlock runs the attempt again', async () => {
    const { handle, publisher } = await start(library.adapter(), 'real');
    const warn = vi.spyOn(console, 'warn');
    let runs = 0;
    await handle(async (tx, { attempt }) => {
      await effect(tx, `attempt ${attempt}, run ${++runs}`);
      if (runs === 1) throw await loseDeadlock(tx);
    });

    await publisher.send(Jobs, 1);

    await expect.poll(effects).toEqual(['attempt 1, run 2']);
    // Sequelize would say that it has killed the connection.
    expect(warn).not.toHaveBeenCalled();
  });

  if (seesStatements)
    test('a handler that rolls back after a deadlock, and returns, runs again', async () => {
      const { handle, publisher } = await start(library.adapter(), 'real');
      let runs = 0;
      await handle(async (tx) => {
        await effect(tx, `run ${++runs}`);
        if (runs > 1) return;
        await loseDeadlock(tx);
        await caught(library.run(tx, 'ROLLBACK'));
        await caught(effect(tx, 'later'));
      });

      await publisher.send(Jobs, 1);

      await expect.poll(effects).toEqual(['run 2']);
    });

  test.each(['swallows', 'throws'])(
    'after a deadlock that the handler %s, its statements do not commit one by one',
    async (reaction) => {
      const { handle, publisher, broker } = await start();
      let runs = 0;
      await handle(async (tx) => {
        await effect(tx, `run ${++runs}`);
        if (runs > 1) return;
        const error = await loseDeadlock(tx, () => effect(tx, 'queued'));
        if (reaction === 'throws') throw error;
        await caught(effect(tx, 'later'));
      });

      await publisher.send(Jobs, 1);
      await broker.skipDelays();

      // The server lets one statement through that the module cannot see. The message must then not run again.
      expect(await effects()).toEqual([seesStatements ? 'run 2' : 'queued']);
      expect(broker.poisoned(Jobs)).toHaveLength(seesStatements ? 0 : 1);
    },
  );

  test('a message that is queued behind a deadlock does not commit by itself', async () => {
    const { broker, outbox } = await start();
    const work = async (tx: unknown) => {
      throw await loseDeadlock(tx, () => outbox.in(tx).send(Jobs, 1));
    };

    await expect(outbox.transaction(work)).rejects.toThrow(/deadlock|conflict|failed query/i);
    await expect(library.transaction(work)).rejects.toThrow(/deadlock|conflict|failed query/i);
    await broker.idle();

    expect(broker.published(Jobs)).toEqual([]);
  });

  test("after a deadlock that the app's own transaction swallows, the outbox takes no message", async () => {
    const { broker, outbox } = await start();
    let refusal: unknown;

    await caught(
      library.transaction(async (tx) => {
        await loseDeadlock(tx);
        refusal = await caught(outbox.in(tx).send(Jobs, 1));
      }),
    );
    await broker.idle();

    expect(refusal).toBeInstanceOf(Error);
    expect(broker.published(Jobs)).toEqual([]);
  });

  if (seesStatements)
    test("the app's own transaction cannot go on after a deadlock has undone its message", async () => {
      const { broker, outbox } = await start();

      const whole = library.transaction(async (tx) => {
        await outbox.in(tx).send(Jobs, 1);
        await loseDeadlock(tx, () => effect(tx, 'queued'));
        await caught(effect(tx, 'order'));
      });

      await expect(whole).rejects.toThrow();
      await broker.idle();
      expect([await effects(), broker.published(Jobs)]).toEqual([[], []]);
    });

  if (seesStatements)
    test("the app's own transaction has a limit on its idle time only while it holds a key's lock", async () => {
      const { outbox } = await start();
      const pool = openMysqlPool(rig.url);
      await pool.query(
        'CREATE TRIGGER seen BEFORE UPDATE ON warren_key_locks FOR EACH ROW UPDATE locks SET n = @@wait_timeout',
      );
      onTestFinished(() => pool.query('DROP TRIGGER IF EXISTS seen').then(() => {}));
      const limit = async (tx: unknown) => Number((await library.run(tx, 'SELECT @@wait_timeout AS n'))[0].n);

      await library.transaction((tx) => outbox.in(tx).send(Jobs, 1, { key: 'a' }));

      expect((await pool.query('SELECT n FROM locks WHERE id = 1'))[0]).toEqual([{ n: 30 }]);
      expect(await Promise.all([limit(library.root), library.transaction(limit)])).toEqual([28_800, 28_800]);
    });

  test("the app's own transaction may catch an error and go on, as it can without the outbox", async () => {
    const { broker, outbox } = await start();

    await library.transaction(async (tx) => {
      await outbox.in(tx).send(Jobs, 1);
      expect(await caught(library.run(tx, 'INSERT INTO locks VALUES (1, 0)'))).toBeInstanceOf(Error);
      await effect(tx, 'order');
      await outbox.in(tx).send(Jobs, 2);
    });
    await broker.idle();

    expect([await effects(), payloads(broker.published(Jobs))]).toEqual([['order'], [1, 2]]);
  });

  test('a handler may call a procedure, and its message is parked when the procedure commits', async () => {
    const { handle, publisher, broker } = await start();
    const procedures = ['writes', 'commits'];
    await handle(async (tx) => {
      const name = procedures.shift();
      await library.run(tx, `CALL ${name}()`);
      await caught(effect(tx, `after ${name}`));
    });

    for (const n of [1, 2]) await publisher.send(Jobs, n).then(() => broker.skipDelays());

    expect(await effects()).toEqual(['after writes', 'procedure']);
    expect(payloads(broker.poisoned(Jobs))).toEqual([2]);
  });

  test("a transaction has limits of its own, which the pool's next borrower does not get", async () => {
    const { handle, publisher, broker, outbox } = await start();
    const read = async (tx: unknown) => {
      const settings = "CONCAT_WS(' ', @@wait_timeout, @@innodb_lock_wait_timeout, @@lock_wait_timeout)";
      const [{ settings: found }] = await library.run(tx, `SELECT CAST(${settings} AS CHAR) AS settings`);
      return found.split(' ').map(Number);
    };
    const usual = await read(library.root);
    const inside: number[][] = [];
    await handle(async (tx, { attempt }) => {
      inside.push(await read(tx));
      if (attempt === 1) throw new Error('no');
    }, 40_000);

    await publisher.send(Jobs, 1);
    await broker.skipDelays();
    for (const timeoutMs of [30_000, 45_000, 45_000])
      inside.push(await outbox.transaction(read, { timeoutMs }));
    const afterwards = await library.transaction(async (one) => [await read(one), await read(library.root)]);

    expect(inside.map(([idle, ...lockWaits]) => [idle! <= 300, ...lockWaits])).toEqual(
      [40, 40, 30, 45, 45].map((seconds) => [true, seconds, seconds]),
    );
    expect(afterwards).toEqual([usual, usual]);
  });
}
