import { Logger, run, runMigrations } from 'graphile-worker';
import type { Relay } from '../drain.js';
import { ordersSql, type Rig } from '../rig.js';
import { confirmedSender } from './confirmed-sender.js';

/** Each job waits for its confirm, so it takes many workers to keep the broker busy. */
const CONCURRENCY = 1000;
const LOCAL_QUEUE = 2000;

/** Batching is on. The jobs have no named queues, which would keep order but slow it down. */
export async function graphileWorker(rig: Rig): Promise<Relay> {
  const send = await confirmedSender(rig);
  const logger = new Logger(() => (level, message) => {
    if (String(level) === 'error') console.error(message);
  });
  const shared = { pgPool: rig.pool, schema: rig.name, logger };
  await runMigrations(shared);
  return {
    table: `${rig.name}._private_jobs`,
    unsent: 'true',
    keepsOrder: false,
    seed: (count) =>
      rig.pool.query(`SELECT count(*) FROM ${rig.name}.add_jobs(ARRAY(
        SELECT ('send', payload::json, NULL, NULL, NULL, NULL, NULL, NULL)::${rig.name}.job_spec FROM ${ordersSql(count)}))`),
    async start() {
      const runner = await run({
        ...shared,
        noHandleSignals: true,
        parsedCronItems: [],
        taskList: { send: (payload, { job }) => send(job.id, payload) },
        preset: {
          worker: {
            concurrentJobs: CONCURRENCY,
            localQueue: { size: LOCAL_QUEUE },
            completeJobBatchDelay: 0,
            failJobBatchDelay: 0,
          },
        },
      });
      return () => runner.stop();
    },
  };
}
