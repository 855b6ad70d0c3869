import { setTimeout as sleep } from 'node:timers/promises';
import { type DatabaseServer, queryOnce } from '../../database/index.js';
import { listQueues } from '../rig/queues.js';
import type { Stage } from './stage.js';
import { WITNESS } from './workload.js';

const RUSH = 150;
const LAG_MS = 2000;

/** Each order's rows in every table that its checkout writes to. */
const ROWS_BY_ORDER = `
  SELECT id, o::text AS text FROM shop_orders o
  UNION ALL SELECT order_id, r::text FROM shop_reservations r
  UNION ALL SELECT order_id, p::text FROM shop_payments p
  UNION ALL SELECT key::json #>> '{}', s::text FROM warren.sagas s`;

export const FAULTS = {
  outage: (stage) => outage(stage, 240_000),
  'brief-outage': (stage) => outage(stage, 15_000),
  failover: async (stage) => {
    await stage.database.replicateSynchronously();
    await rush(stage);
    await stage.database.failOver();
  },
  'lagging-failover': async (stage) => {
    const { database } = stage;
    const oldPrimary = database.primary;
    let survivors = new Set<string>();
    await rush(stage);
    await database.lag();
    await sleep(LAG_MS);
    await database.failOver({ beforePromotion: async (replica) => void (survivors = await rowsOf(replica)) });
    await oldPrimary.start();
    const committed = await rowsOf(oldPrimary);
    for (const row of [...committed, ...survivors])
      if (committed.has(row) !== survivors.has(row)) stage.order(parseInt(row)).lostACommit = true;
  },
} satisfies Record<string, (stage: Stage) => Promise<void>>;

export type FaultKind = keyof typeof FAULTS;

/** Resolves amid a rush of orders, so that the fault meets checkouts at every step. */
async function rush(stage: Stage): Promise<void> {
  const first = stage.placed;
  for (let count = 0; count < RUSH; count++) {
    stage.placeOrder();
    await sleep(5);
  }
  await stage.rig.expect('no order of a rush was confirmed', () => stage.newestMailed > first);
}

async function outage(stage: Stage, lengthMs: number): Promise<void> {
  const { primary } = stage.database;
  await rush(stage);
  await primary.kill();
  await sleep(lengthMs);
  const queues = (await listQueues(stage.rig.nodes[0]!)).filter(({ name }) => name !== WITNESS);
  stage.figures.push(
    [
      'Messages in the queues at the end of the outage',
      queues.reduce((sum, { messages }) => sum + messages, 0),
    ],
    ['Instances whose health was down then', stage.down.size],
  );
  await primary.start();
}

async function rowsOf({ url }: DatabaseServer): Promise<Set<string>> {
  const rows = await queryOnce<{ id: string; text: string }>(url, ROWS_BY_ORDER);
  return new Set(rows.map(({ id, text }) => `${id} ${text}`));
}
