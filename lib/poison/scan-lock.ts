import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../primitives/waiting.js';
import { fitsShort } from '../primitives/logging/text.js';
import { isTransient, RabbitError } from '../primitives/errors.js';
import { UnwordedRefusal } from '../broker/topology/long-names.js';
import { isBrokerReply } from '../broker/broker-reply.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

const PATIENCE_MS = 5000;

/** Asks again, ever less often, until the answer is as wanted or the time has passed. */
export async function pollUntil<T>(
  ask: () => Promise<T>,
  isWanted: (answer: T) => boolean,
  patienceMs: number = PATIENCE_MS,
): Promise<T> {
  const giveUpAt = Date.now() + patienceMs;
  for (let pauseMs = 5; ; pauseMs = Math.min(2 * pauseMs, 250)) {
    const answer = await ask();
    if (isWanted(answer) || Date.now() >= giveUpAt) return answer;
    await sleep(pauseMs);
  }
}

export function anotherReader(poisonQueue: string): RabbitError {
  const why = 'which would hide messages and mix their order; try again when it has gone';
  return new RabbitError('PRECONDITION_FAILED', `Queue "${poisonQueue}" has another reader, ${why}`);
}

/**
 * Runs `work` while no other process scans the poison queue. The lock is an empty exclusive queue, which the
 * broker deletes with its connection, so a killed command leaves none. Where that queue may not be created,
 * only the scan's check for other consumers keeps two readers apart.
 */
export async function withScanLock<T>(access: PoisonQueueAccess, work: () => Promise<T>): Promise<T> {
  const name = `${access.poisonQueue}.warren-lock`;
  if (!access.mayDeclare || !fitsShort(name)) return work();
  const { channels, longNames } = access.deps.topology;
  const table = { 'x-queue-type': 'classic' };
  const spec = { name, durable: false, exclusive: true, autoDelete: false, arguments: table };
  const tryLock = async (): Promise<'ours' | 'theirs' | 'refused'> => {
    try {
      // The lock must belong to the scan's connection, so a connection of its own can only try it.
      if (longNames.isRiskyToCompare(name))
        await longNames.compare(name, (channel) =>
          channel.declareQueue(spec).then(() => channel.deleteQueue(name, {})),
        );
      await channels.lend((channel) => channel.declareQueue(spec));
      return 'ours';
    } catch (error) {
      if (isTransient(error)) throw error;
      return isBrokerReply(error, 'locked') || error instanceof UnwordedRefusal ? 'theirs' : 'refused';
    }
  };

  const lock = await pollUntil(tryLock, (answer) => answer !== 'theirs');
  if (lock === 'theirs') throw anotherReader(access.poisonQueue);
  try {
    return await work();
  } finally {
    if (lock === 'ours') await channels.lend((channel) => channel.deleteQueue(name, {})).catch(ignore);
  }
}
