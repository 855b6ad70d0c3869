import { Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openStore } from '../../lib/persistence/module/stores.js';
import { Clock } from '../../lib/primitives/clock.js';
import { load } from '../integration/outbox/libraries.js';
import { openers } from '../integration/outbox/orm-libraries.js';
import { inDialect, testDatabase } from '../support/database.js';
import { boot } from '../support/memory-app.js';
import { TestClock } from '../support/test-clock.js';
import { driver, fail, startOrm } from './orms.js';

const SESSION = `SELECT ${inDialect('pg_backend_pid()', 'connection_id()')} AS id`;
const ONE = { pool: { min: 0, max: 1 } };

describe.each(['Knex', 'Sequelize', 'MikroORM'] as const)('%s', (name) => {
  test('keeps its connection after a commit and after a rollback', async () => {
    const { outbox, library } = await startOrm(name, ONE);
    const sessions = new Set<string>();
    const note = async (tx: unknown) => void sessions.add(String((await library.run(tx, SESSION))[0].id));

    await outbox.transaction(note);
    await expect(outbox.transaction((tx) => note(tx).then(fail))).rejects.toThrow(/^no$/);
    await outbox.transaction(note);

    expect(sessions.size).toBe(1);
  });

  test('a lease is renewed while the app holds the whole pool, which does not grow', async () => {
    const { library } = await startOrm(name, ONE);
    const store = openStore(library.adapter(), { schema: 'warren', clock: new Clock(), idleMs: 0 });
    await store.prepare();
    const seen: unknown[] = [];
    let waiting!: Promise<unknown>;

    await library.transaction(async (tx) => {
      waiting = library.transaction(async (next) => seen.push(await library.run(next, SESSION)));
      await store.limits.post('psp', { member: 'a', serial: 1, note: '{}', keepMs: 60_000 });
      seen.push(await library.run(tx, SESSION));
    });
    await waiting;

    expect(seen[1]).toEqual(seen[0]);
  });

  test('a transaction that waits for a second connection of a full pool is told so', async () => {
    const library = await openers[name](load, driver, (await testDatabase()).url, ONE);
    onTestFinished(() => library.close().then(() => {}));
    const clock = new TestClock(0);
    const imports = [RabbitOutboxModule.forRoot({ database: library.adapter(), relay: false })];
    const outbox = (await boot({ imports, clock })).app.get<Outbox>(Outbox);

    const deadlocked = outbox.transaction(() =>
      clock.hurry(
        1,
        library.transaction(async () => {}),
      ),
    );

    await expect(deadlocked).rejects.toThrow('waits for another one');
    expect(await outbox.transaction(() => 'next')).toBe('next');
  });

  test('an error of the outbox does not show the message', async () => {
    const { outbox, library, db } = await startOrm(name);
    await db.rows(inDialect('DROP TABLE warren.outbox CASCADE', 'DROP TABLE warren_outbox'));

    const error: any = await library
      .transaction((tx) => outbox.in(tx).send('mail', 'secret'))
      .catch((it) => it);

    expect(error.message).toMatch(/outbox.* exist/);
    expect(error.message).not.toMatch(/secret|736563726574|c2VjcmV0/i);
  });
});
