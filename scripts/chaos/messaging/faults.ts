import { setTimeout as sleep } from 'node:timers/promises';
import type { Broker } from '../../broker/index.js';
import type { AppProcess } from '../rig/app-process.js';
import {
  briefCut,
  cut,
  leaderOf,
  longCut,
  longStall,
  memoryAlarm,
  restart,
  stall,
} from '../rig/disruptions.js';
import { between, type Dice, pick } from '../rig/random.js';
import type { Rig } from '../rig/rig.js';
import { APPLICATION_FAULTS } from './application-faults.js';
import type { Recovery } from './recovery.js';
import type { Stage } from './stage.js';
import { QUEUES } from './workload.js';

/** Breaks something and repairs it. The recovery counts from the repair, unless the fault has started the clock. */
export type Fault = (stage: Stage, dice: Dice) => Promise<Recovery | void>;

const BURST = 400;
/** How long a dead node stays away at most, while the others should carry the load. */
const FAILOVER_TIMEOUT_MS = 30_000;

export const FAULTS = {
  cut: onceCaughtUp(underLoad(cut)),
  'brief-cut': onceCaughtUp(underLoad(briefCut)),
  'long-cut': underLoad(longCut),
  stall: underLoad(stall),
  'long-stall': underLoad(longStall),
  'follower-kill': async (stage, dice) => {
    const leader = await leaderOf(stage.rig.nodes, QUEUES.job);
    const followers = stage.rig.nodes.filter((node) => node !== leader);
    return killNode(stage, dice, pick(followers, dice));
  },
  'leader-kill': async (stage, dice) => killNode(stage, dice, await leaderOf(stage.rig.nodes, QUEUES.job)),
  'majority-loss': restartNodes('kill', (nodes, dice) => nodes.filter((node) => node !== pick(nodes, dice))),
  'full-restart': restartNodes('stop', (nodes) => nodes),
  'full-kill': restartNodes('kill', (nodes) => nodes),
  'memory-alarm': ({ rig }, dice) => memoryAlarm(rig, pick(rig.nodes, dice), dice),
  'worker-sigkill': replaceWorker((worker) => worker.end('SIGKILL')),
  'worker-sigterm': replaceWorker((worker) => worker.end('SIGTERM')),
  'sigterm-in-stall': replaceWorker(async (worker, { proxies }) => {
    for (const proxy of proxies) proxy.stall();
    await worker.end('SIGTERM');
    await Promise.all(proxies.map((proxy) => proxy.resume()));
  }),
  ...APPLICATION_FAULTS,
} satisfies Record<string, Fault>;

export type FaultKind = keyof typeof FAULTS;

/** Sends a burst, so that the fault meets unconfirmed publishes, running handlers and unsent acks. */
async function burst({ producer }: Stage, { moment }: Dice): Promise<void> {
  producer.tell({ to: 'burst', count: BURST });
  await sleep(between(10, 150, moment));
}

function underLoad(disrupt: (rig: Rig, dice: Dice) => Promise<void>): Fault {
  return (stage, dice) => burst(stage, dice).then(() => disrupt(stage.rig, dice));
}

/** A consumer on a node that has just returned gets nothing until that node's replica has caught up. */
function onceCaughtUp(fault: Fault): Fault {
  return async (stage, dice) => {
    if (stage.mayLag) await leaderOf(stage.rig.nodes, QUEUES.job);
    stage.mayLag = false;
    return fault(stage, dice);
  };
}

async function killNode(stage: Stage, dice: Dice, node: Broker): Promise<Recovery> {
  await burst(stage, dice);
  await node.kill();
  const recovery = stage.startClock();
  await stage.rig.until(() => recovery.consumingMs !== undefined, FAILOVER_TIMEOUT_MS);
  await sleep(between(0, 2000, dice.length));
  await node.start();
  stage.mayLag = true;
  return recovery;
}

function restartNodes(
  how: 'kill' | 'stop',
  choose: (nodes: readonly Broker[], dice: Dice) => readonly Broker[],
): Fault {
  return async (stage, dice) => {
    await burst(stage, dice);
    await restart(choose(stage.rig.nodes, dice), how, dice);
    stage.mayLag = stage.rig.nodes.length > 1;
  };
}

function replaceWorker(end: (worker: AppProcess<never>, rig: Rig) => Promise<void>): Fault {
  return async (stage, dice) => {
    const worker = pick(stage.workers, dice);
    await burst(stage, dice);
    await end(worker, stage.rig);
    worker.start();
  };
}
