import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../rig/journal.js';
import { openChannel, withClient } from '../rig/queues.js';
import { Hang, PATIENCE_MS, type Rig } from '../rig/rig.js';
import { WITNESS } from './workload.js';

/** Resolves with the time at which the broker was seen to get another booking from a relay. */
export async function nextPublish({ nodes }: Rig): Promise<number> {
  const at = await withClient(nodes[0]!, async (client) => {
    const channel = await openChannel(client);
    const depth = async (): Promise<number> => (await channel.checkQueue(WITNESS)).messageCount;
    const before = await depth();
    for (const giveUpAt = now() + PATIENCE_MS; now() < giveUpAt; await sleep(25)) {
      if ((await depth()) > before) return now();
    }
    return undefined;
  });
  if (at === undefined) throw new Hang('no relay published');
  return at;
}
