import { within } from '../async/waiting.js';
import type { Connection } from '../connection/connection.js';
import type { Assembly } from './assembly.js';

/** How long closing waits for the buffer when nothing can be written. */
const OBSTRUCTED_FLUSH_MS = 1000;

/** Closes the parts of a connection whose handlers have drained. Publishes get `timeoutMs` to end. */
export async function shutDown(assembly: Assembly, timeoutMs: number): Promise<void> {
  const { senders, multiplexer, connections, deadlines, board } = assembly;
  const reason = 'the module is closed';
  multiplexer.cancelOpenCalls(reason);
  await flush(assembly, timeoutMs);
  await Promise.all(senders.map((sender) => sender.close(reason)));
  await closeAll(connections, reason);
  deadlines.clear();
  board.close();
}

export async function closeAll(connections: readonly Connection[], reason: string): Promise<void> {
  await Promise.all(connections.map((connection) => connection.close(reason)));
}

/** Waits for the publishes that nobody awaited. */
async function flush({ senders, readiness }: Assembly, timeoutMs: number): Promise<void> {
  const giveUpAt = Date.now() + Math.max(timeoutMs, OBSTRUCTED_FLUSH_MS);
  const flushed = Promise.all(senders.map(({ unfinished }) => unfinished.whenZero())).then(() => true);
  do {
    if (await within(flushed, OBSTRUCTED_FLUSH_MS, () => false)) return;
  } while (readiness.isOpen && Date.now() < giveUpAt);
}
