import { setTimeout as sleep } from 'node:timers/promises';
import type { Broker } from '../../broker/index.js';
import { between, type Dice } from './random.js';
import type { Rig } from './rig.js';

/** In entries of a quorum queue's log. */
const MAX_REPLICA_LAG = 200;

/** Each function here resolves when what it broke is repaired. */
type Disruption = (rig: Rig, dice: Dice) => Promise<void>;

function network(how: 'cut' | 'refuse' | 'stall', minMs: number, maxMs: number): Disruption {
  return async ({ proxies }, dice) => {
    for (const proxy of proxies) proxy[how]();
    if (maxMs > 0) await sleep(between(minMs, maxMs, dice.length));
    await Promise.all(proxies.map((proxy) => proxy.resume()));
  };
}

export const cut = network('cut', 0, 0);
export const briefCut = network('refuse', 100, 500);
export const longCut = network('refuse', 1000, 3000);
export const stall = network('stall', 300, 1500);
/** Both ends give up after at most three heartbeats, so this one stalls the next handshake too. */
export const longStall = network('stall', 6500, 8000);

/** Ends servers, brokers or databases, and starts them again within two seconds. */
export async function restart(
  servers: readonly Pick<Broker, 'kill' | 'stop' | 'start'>[],
  how: 'kill' | 'stop',
  dice: Dice,
): Promise<void> {
  await Promise.all(servers.map((server) => server[how]()));
  await sleep(between(0, 2000, dice.length));
  await Promise.all(servers.map((server) => server.start()));
}

export async function memoryAlarm(rig: Rig, node: Broker, dice: Dice): Promise<void> {
  const before = rig.noticed('blocked');
  await node.ctl('set_vm_memory_high_watermark', '0.000001');
  try {
    await rig.expect('no app noticed the memory alarm', () => rig.noticed('blocked') > before, 30_000);
    await sleep(between(500, 2000, dice.length));
  } finally {
    await node.ctl('set_vm_memory_high_watermark', '0.6');
  }
}

/**
 * The node that leads a queue, once every replica has caught up. To kill a node while the last victim
 * is still behind would be a loss of majority, which is a fault of its own.
 */
export async function leaderOf(nodes: readonly Broker[], queue: string): Promise<Broker> {
  const query = `{ok, Members, {_, Leader}} = ra:members({'%2F_${queue}', node()}, 30000),
    Applied = [case ra:local_query(M, fun erlang:is_atom/1) of {ok, {{I, _}, _}, _} -> I; _ -> 0 end || M <- Members],
    {Leader, lists:max(Applied) - lists:min(Applied) < ${MAX_REPLICA_LAG}}.`;
  let answer = '';
  for (let tries = 0; tries < 60 && !answer.includes('true'); tries++)
    answer = await nodes[0]!.ctl('eval', query).catch(() => '');
  const leader = nodes.find(({ nodeName }) => answer.includes(nodeName));
  if (!leader) throw new Error(`Found no leader of ${queue} in: ${answer}`);
  return leader;
}
