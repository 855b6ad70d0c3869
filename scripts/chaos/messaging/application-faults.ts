import { setTimeout as sleep } from 'node:timers/promises';
import { briefCut, cut } from '../rig/disruptions.js';
import { now } from '../rig/journal.js';
import { between, type Dice } from '../rig/random.js';
import { BOUNDED_LENGTH, DELIVERY_LIMIT, raiseDeliveryCounts } from './operator-queues.js';
import type { Stage } from './stage.js';
import { BREAKER, QUEUES } from './workload.js';

const DEATHS_AT_BOOT = 7;
const OUTAGE_MS = 4000;
/** More than a command on a poison queue holds at once. */
const MESSAGES_TO_PARK = 600;

/** The faults that come from handlers, callers and operators, and not from the network or the broker. */
export const APPLICATION_FAULTS = {
  'killer-message': killerMessage,
  'deaths-at-boot': deathsAtBoot,
  'full-queue': fullQueue,
  'poison-export': (stage: Stage, dice: Dice) => operateThroughCut(stage, dice, 'export'),
  'poison-replay': (stage: Stage, dice: Dice) => operateThroughCut(stage, dice, 'replay'),
  'dependency-outage': dependencyOutage,
  'abandoned-streams': abandonedStreams,
};

async function killerMessage(stage: Stage): Promise<void> {
  const parked = stage.watch('parked job killer');
  stage.producer.tell({ to: 'burst', count: 1, kind: 'job', fate: 'killer' });
  await stage.rig.expect('the message that kills its worker was not parked', () => parked() > 0, 180_000);
}

/** A restart loop on a queue that drops a message at its delivery limit. */
async function deathsAtBoot(stage: Stage): Promise<void> {
  const { rig, producer, fragileWorker } = stage;
  const { prefetch } = rig.settings;
  await fragileWorker.end('SIGTERM');
  const confirmed = stage.watch('resolved restart fine');
  producer.tell({ to: 'burst', count: 2 * prefetch, kind: 'restart' });
  await rig.expect(
    'the messages for the restart loop were not confirmed',
    () => confirmed() === 2 * prefetch,
  );

  // A plain client stands in for the first deaths, which saves the time of as many boots. The real ones pass the limit.
  await raiseDeliveryCounts(rig.nodes[0]!, QUEUES.restart, prefetch, DELIVERY_LIMIT + 2 - DEATHS_AT_BOOT);
  for (let deaths = 0; deaths < DEATHS_AT_BOOT; deaths++) {
    fragileWorker.start(String(rig.proxies[0]!.port));
    await rig.expect('the worker whose port is taken did not end', () => !fragileWorker.isRunning);
  }
  fragileWorker.start();
  await rig.expect('the worker did not start after its restart loop', () => fragileWorker.isReady);
}

/** The handler requeues every message for a while, and its queue is full and refuses more. */
function fullQueue(stage: Stage): Promise<void> {
  return stage.whileOn('refusing-work', async () => {
    stage.producer.tell({ to: 'burst', count: 2 * BOUNDED_LENGTH, kind: 'bounded' });
    await sleep(OUTAGE_MS);
  });
}

async function operateThroughCut(stage: Stage, dice: Dice, action: 'export' | 'replay'): Promise<void> {
  const { rig, producer } = stage;
  const [parked, operated] = [stage.watch('parked priority refused'), stage.watch('operated')];
  producer.tell({ to: 'burst', count: MESSAGES_TO_PARK, kind: 'priority', fate: 'refused' });
  await rig.expect('the messages for the operator were not parked', () => parked() >= MESSAGES_TO_PARK);
  producer.tell({ to: 'operate', action });
  await sleep(between(30, 400, dice.moment));
  await briefCut(rig, dice);
  await rig.expect(`the ${action} did not end`, () => operated() > 0);
}

/** The mail service is down for many cooldowns, and the connections drop in the middle of that. */
async function dependencyOutage(stage: Stage, dice: Dice): Promise<void> {
  const { rig, producer, workers } = stage;
  const [calls, startedAt] = [stage.watch('called-in-outage'), now()];
  await stage.whileOn('dependency-down', async () => {
    producer.tell({ to: 'burst', count: 300, kind: 'mail' });
    await rig.expect('the mail service was not called', () => calls() > 0);
    await sleep(OUTAGE_MS / 2);
    await cut(rig, dice);
    await sleep(OUTAGE_MS / 2);
  });
  const cooldowns = Math.ceil((now() - startedAt) / BREAKER.cooldownMs);
  // Each round of probes may try twice as many messages as the last, up to 32.
  const rounds = Array.from({ length: cooldowns }, (_, round) => Math.min(2 ** round, 32));
  const allowed = workers.length * rounds.reduce((sum, probes) => sum + probes, rig.settings.prefetch);
  rig.say(`the mail service got ${calls()} calls in ${cooldowns} cooldowns`);
  if (calls() > allowed)
    rig.problems.push(`the circuit breakers let ${calls()} calls through, and not ${allowed} at most`);
}

/** Callers open more streams than the servers have slots, and a cut keeps some of their cancels from arriving. */
async function abandonedStreams({ rig, producer }: Stage, dice: Dice): Promise<void> {
  producer.tell({ to: 'burst', count: 10 * rig.settings.prefetch, kind: 'stream' });
  await sleep(between(20, 200, dice.moment));
  await cut(rig, dice);
}
