import { Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { onTestFinished } from 'vitest';
import { load } from '../integration/outbox/libraries.js';
import { DRIVERS, openers } from '../integration/outbox/orm-libraries.js';
import { testDatabase, testEngine } from '../support/database.js';
import { boot, payloads } from '../support/memory-app.js';

export const driver = DRIVERS[testEngine];

/** Opens a library with further settings, and an app on it. The test's database has the table `orders`. */
export async function startOrm(name: keyof typeof openers, settings: object = {}) {
  const db = await testDatabase();
  await db.rows('CREATE TABLE orders (id int PRIMARY KEY, state varchar(20))');
  const library = await openers[name](load, driver, db.url, settings);
  onTestFinished(() => library.close().then(() => {}));
  const imports = [RabbitOutboxModule.forRoot({ database: library.adapter() })];
  const booted = await boot({ imports }, { delays: 'frozen', idleTimeoutMs: 60_000 });
  booted.broker.declare({ queues: [{ name: 'mail' }] });
  return {
    ...booted,
    db,
    library,
    root: library.root as any,
    outbox: booted.app.get<Outbox<any>>(Outbox),
    /** What has been committed, and what has been sent. */
    results: async () => {
      await booted.broker.idle();
      const orders = await db.rows('SELECT id, state FROM orders ORDER BY id');
      return {
        orders: orders.map(({ id, state }) => `${id} ${state}`),
        mail: payloads(booted.broker.queued('mail')),
      };
    },
  };
}

export const fail = () => Promise.reject(new Error('no'));
