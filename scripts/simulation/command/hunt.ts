import type { FixedFault } from '../fixed-faults.js';
import type { Order, Result } from './protocol.js';
import { failureLine, replayCommand } from './report.js';
import { runSeeds } from './workers.js';

/** Runs the seeds in order with one fault put back, until one fails. Gives whether that one shows this fault. */
export async function hunt(fault: FixedFault, order: Order): Promise<boolean> {
  const { name, breaks } = fault;
  const results: Result[] = [];
  await runSeeds({ ...order, fault }, 1, (result) => results.push(result) > 0 && !result.violation);
  const last = results.at(-1)!;
  const isFound = last.violation?.guarantee === breaks;
  if (isFound) console.log(`${name}: found. Seeds needed: ${results.length}`);
  else console.log(`${name}: NOT FOUND. No seed broke "${breaks}". Seeds run: ${results.length}`);
  if (last.violation) console.log(`  ${failureLine(last)}\n  ${replayCommand(last, { ...order, fault })}`);
  return isFound;
}
