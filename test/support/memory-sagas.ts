import type { PGlite } from '@electric-sql/pglite';
import { fromPGlite, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { Sagas } from 'nestjs-warren/sagas';
import { TestBroker } from 'nestjs-warren/testing';
import { beforeAll } from 'vitest';
import { boot } from './memory-app.js';
import { perTest } from './per-test.js';
import { openPGlite } from './pglite.js';

/** Call it at the top of a spec. The function that it gives boots an instance on the test's in-memory broker and rows. */
export function memorySagas() {
  let db: PGlite;
  let owners = 0;
  beforeAll(async () => {
    db = await openPGlite();
    return () => db.close();
  });
  const shared = perTest(async () => ({
    owner: `owner ${++owners}`,
    broker: new TestBroker({ delays: 'frozen', idleTimeoutMs: 60_000 }),
  }));

  return async (...providers: any[]) => {
    const { owner, broker } = await shared();
    const imports = [RabbitOutboxModule.forRoot({ database: fromPGlite(db), owner })];
    const booted = await boot({ imports, providers }, broker);
    const rows = async (table: string) =>
      (await db.query<any>(`SELECT * FROM warren.${table} WHERE owner = $1`, [owner])).rows;
    return {
      ...booted,
      sagas: booted.app.get(Sagas),
      rows,
      storedState: async () => JSON.parse((await rows('sagas'))[0].state),
    };
  };
}
