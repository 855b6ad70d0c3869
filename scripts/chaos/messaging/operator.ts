import { setTimeout as sleep } from 'node:timers/promises';
import type { PoisonQueues } from 'nestjs-warren';
import { now } from '../rig/journal.js';
import { record } from './contracts.js';
import { QUEUES } from './workload.js';

const MAX_TRIES = 20;

async function exportParked(poison: PoisonQueues): Promise<void> {
  const at = now();
  const numbers: number[] = [];
  await poison.export(QUEUES.priority, (line) => {
    numbers.push(Number((JSON.parse(line) as { properties: { messageId: string } }).properties.messageId));
  });
  record({ is: 'exported', at, kind: 'priority', numbers });
}

async function replayParked(poison: PoisonQueues): Promise<void> {
  const { count } = await poison.replay(QUEUES.priority);
  record({ is: 'replayed', at: now(), count });
}

/** Runs a command on a poison queue as a person on call would: again after each failure. */
export async function operate(poison: PoisonQueues, action: 'export' | 'replay'): Promise<void> {
  // A second export meets messages that have been handed back before, which the library replaces with copies.
  const steps = action === 'export' ? [exportParked, exportParked] : [replayParked];
  for (let tries = 1; steps.length > 0;) {
    try {
      await steps[0]!(poison);
      steps.shift();
    } catch (error) {
      console.log(`The ${action} failed: ${String(error)}`);
      if (tries++ === MAX_TRIES) return record({ is: 'operated', error: String(error) });
      await sleep(1000);
    }
  }
  record({ is: 'operated' });
}
