import { setTimeout as sleep } from 'node:timers/promises';
import type { AppProcess } from '../rig/app-process.js';
import { briefCut, cut, restart, stall } from '../rig/disruptions.js';
import { now } from '../rig/journal.js';
import { between, type Dice, pick } from '../rig/random.js';
import { failover, freezeInTransaction } from './database-faults.js';
import type { Stage } from './stage.js';
import { nextPublish } from './witness.js';
import { LEASE_MS } from './workload.js';

/** Breaks something and repairs it. */
type Fault = (stage: Stage, dice: Dice) => Promise<void>;

export const FAULTS = {
  'writer-kill': (stage, dice) => replace(stage, pick(stage.writers, dice), 'SIGKILL'),
  'writer-freeze': ({ writers }, dice) => freeze(pick(writers, dice), dice),
  'relay-kill': async (stage) => {
    const leader = await leaderOf(stage);
    const since = now();
    await leader.end('SIGKILL');
    await timeTakeover(stage, since);
    stage.start(leader);
  },
  // The old leader wakes after its successor has published, with messages in hand that it must not put first.
  'relay-freeze': async (stage) => (await leaderOf(stage)).freeze(() => timeTakeover(stage, now())),
  'relay-sigterm': async (stage) => replace(stage, await leaderOf(stage), 'SIGTERM'),
  'worker-kill': (stage, dice) => replace(stage, pick(stage.workers, dice), 'SIGKILL'),
  'worker-sigterm': (stage, dice) => replace(stage, pick(stage.workers, dice), 'SIGTERM'),
  'worker-freeze': ({ workers }, dice) => freeze(pick(workers, dice), dice),
  'worker-long-freeze': freezeInTransaction,
  cut: ({ rig }, dice) => cut(rig, dice),
  'brief-cut': ({ rig }, dice) => briefCut(rig, dice),
  stall: ({ rig }, dice) => stall(rig, dice),
  'broker-restart': ({ rig }, dice) => restart(rig.nodes, 'stop', dice),
  'broker-kill': ({ rig }, dice) => restart(rig.nodes, 'kill', dice),
  'database-restart': ({ database }, dice) => restart([database.primary], 'stop', dice),
  'database-kill': ({ database }, dice) => restart([database.primary], 'kill', dice),
  'database-half-open': async ({ database }) => database.proxy.leaveHalfOpen(),
  failover: failover('closed'),
  'failover-half-open': failover('half-open'),
  'failover-read-only': failover('read-only'),
} satisfies Record<string, Fault>;

export type FaultKind = keyof typeof FAULTS;

async function replace(stage: Stage, app: AppProcess<never>, signal: 'SIGKILL' | 'SIGTERM'): Promise<void> {
  await app.end(signal);
  stage.start(app);
}

/** The longer freezes outlast a handler's timeout and a lease. */
function freeze(app: AppProcess<never>, { length }: Dice): Promise<void> {
  return app.freeze(() => sleep(between(1000, 3500, length)));
}

async function leaderOf(stage: Stage): Promise<AppProcess<never>> {
  let leader: AppProcess<never> | undefined;
  await stage.rig.expect('no relay led', () => (leader = stage.leader) !== undefined);
  return leader!;
}

async function timeTakeover(stage: Stage, since: number): Promise<void> {
  // The old leader's last messages arrive in this time, and its lease cannot have ended yet.
  await sleep(LEASE_MS / 4);
  stage.takeoversMs.push((await nextPublish(stage.rig)) - since);
}
