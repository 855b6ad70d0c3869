import { Outbox } from 'nestjs-warren/outbox';
import { inTransaction, startApp } from '../app.js';
import type { Relay } from '../drain.js';
import { makeOrder, type Rig } from '../rig.js';
import { KEYS } from '../workloads.js';

/** Relays on the default settings, in the order of each key. The messages are written as an app would write them. */
export async function warrenOnMysql(rig: Rig): Promise<Relay> {
  const outbox = (await startApp(rig, false)).get(Outbox);
  return {
    table: rig.db.table('outbox'),
    unsent: 'true',
    keepsOrder: true,
    seed: (count) =>
      inTransaction(rig, async (tx) => {
        for (let id = 0; id < count; id++)
          await outbox.in(tx).send(rig.name, makeOrder(id), { key: id % KEYS });
      }),
    async start() {
      const app = await startApp(rig, true);
      return () => app.close();
    },
  };
}
