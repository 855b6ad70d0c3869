import PgBoss from 'pg-boss';
import type { Relay } from '../drain.js';
import { makeOrder, type Rig } from '../rig.js';
import { confirmedSender } from './confirmed-sender.js';

/** Several loops let the database and the broker work at the same time. */
const LOOPS = 3;
const BATCH_SIZE = 1000;

/** It calls `fetch` in a loop, since `work` fetches at most twice a second. Deleting a job costs less than completing it. */
export async function pgBoss(rig: Rig): Promise<Relay> {
  const { name } = rig;
  const send = await confirmedSender(rig);
  const boss = new PgBoss({
    connectionString: rig.databaseUrl,
    schema: name,
    supervise: false,
    schedule: false,
  });
  await boss.start();
  await boss.createQueue(name);

  async function loop(): Promise<void> {
    for (;;) {
      const jobs = await boss.fetch(name, { batchSize: BATCH_SIZE, priority: false });
      if (jobs.length === 0) return;
      await Promise.all(jobs.map(({ id, data }) => send(id, data)));
      await boss.deleteJob(
        name,
        jobs.map(({ id }) => id),
      );
    }
  }

  return {
    table: `${name}.job`,
    unsent: 'true',
    keepsOrder: false,
    seed: (count) => boss.insert(Array.from({ length: count }, (_, id) => ({ name, data: makeOrder(id) }))),
    async start() {
      const loops = Promise.all(Array.from({ length: LOOPS }, loop));
      return () => loops;
    },
  };
}
