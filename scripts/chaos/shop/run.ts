import { setTimeout as sleep } from 'node:timers/promises';
import { queryOnce, ReplicatedDatabase } from '../../database/index.js';
import { now } from '../rig/journal.js';
import { declareWitness, isPoisonQueue, listQueues, takeAll, waitUntilDrained } from '../rig/queues.js';
import type { Profile, Scenario } from '../rig/scenario.js';
import { type FaultKind, FAULTS } from './faults.js';
import { report } from './report.js';
import { Stage } from './stage.js';
import { WITNESS } from './workload.js';

/** The sample shop, unchanged, runs as three processes while its database goes away and fails over. */
export const SHOP: Scenario = {
  name: 'shop',
  scripts: [new URL('instance.ts', import.meta.url)],
  faultKinds: Object.keys(FAULTS),
  async run(rig, profile) {
    const database = await ReplicatedDatabase.start({ log: console.log, settings: { fsync: 'off' } });
    try {
      const stage = new Stage(rig, database);
      await rig.attempt(() => perform(stage, profile));
      await Promise.all(stage.instances.map((instance) => instance.end('SIGTERM')));
      rig.readJournals();
      await rig.attempt(() => gatherEvidence(stage));
      return report(stage);
    } finally {
      await database.close();
    }
  },
};

async function perform(stage: Stage, { faults, perSecond, messages }: Profile<FaultKind>): Promise<void> {
  const { rig, instances } = stage;
  await declareWitness(rig, WITNESS, { exchange: 'shop', pattern: '#' });
  for (const instance of instances) instance.start();
  await rig.expect('the shop did not start', () => instances.every(({ isReady }) => isReady));
  const flow = setInterval(() => stage.placeOrder(), 1000 / perSecond);
  try {
    await recovery(stage, 'the start');
    // The faults come once each, in the profile's order.
    for (const kind of Object.keys(faults) as FaultKind[]) {
      rig.say(`${kind} begins`);
      await FAULTS[kind](stage);
      stage.figures.push([`Back at work after the \`${kind}\`, ms`, await recovery(stage, `the ${kind}`)]);
    }
    await sleep(5000);
    await rig.expect('too few orders were placed', () => stage.placed >= messages, 3_600_000);
  } finally {
    clearInterval(flow);
  }
  await rig.expect('an order got no answer', () => stage.answered === stage.placed);
  rig.say('ordered; waiting for the queues to empty');
  await waitUntilDrained(
    rig,
    () => stage.lastMailAt,
    (name) => name === WITNESS || isPoisonQueue(name),
  );
}

/** Gives the time until each instance is healthy and has accepted a new order, and a new order has got its mail. */
async function recovery(stage: Stage, after: string): Promise<number> {
  const [since, last] = [now(), stage.placed];
  await stage.rig.expect(
    `after ${after}, the shop did not go on`,
    () =>
      stage.down.size === 0 &&
      stage.newestMailed > last &&
      stage.instances.every(({ name }) => (stage.newestAccepted.get(name) ?? 0) > last),
  );
  stage.rig.say(`the shop works after ${after}`);
  return now() - since;
}

async function gatherEvidence(stage: Stage): Promise<void> {
  const rowsOf = (sql: string): Promise<{ n: number; cents: number }[]> =>
    queryOnce(stage.database.primary.url, sql);
  for (const { n } of await rowsOf('SELECT id::int AS n FROM shop_orders')) stage.order(n).isStored = true;
  for (const { n } of await rowsOf('SELECT order_id::int AS n FROM shop_reservations'))
    stage.order(n).reservations++;
  for (const { n, cents } of await rowsOf('SELECT order_id::int AS n, cents::int FROM shop_payments'))
    stage.order(n).payments.push(cents);

  const node = stage.rig.nodes[0]!;
  const queues = (await listQueues(node)).filter(
    ({ name, messages }) => name === WITNESS || messages > 0 || isPoisonQueue(name),
  );
  await takeAll(
    node,
    queues.map(({ name }) => name),
    ({ content, fields }, queue) => {
      // A saga's timeout names its order by `key`.
      const { id, key } = JSON.parse(content.toString()) as { id?: string; key?: string };
      const order = stage.order(Number(id ?? key));
      if (queue === WITNESS) order.events.add(fields.routingKey);
      else order.leftIn.push(queue);
    },
  );
}
