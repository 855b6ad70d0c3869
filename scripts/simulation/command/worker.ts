import { FEATURES } from '../features.js';
import { simulate } from '../simulate.js';
import type { Order, Result } from './protocol.js';

/** Runs the seeds that the command sends, one after another. */
async function work({ seeds, only, wantsTrace, fault }: Order): Promise<Result[]> {
  const unknown = only.find((name) => !FEATURES.some((feature) => feature.name === name));
  if (unknown)
    throw new Error(
      `No feature is named ${unknown}; they are ${FEATURES.map(({ name }) => name).join(', ')}`,
    );
  const features = FEATURES.filter(({ name }) => only.length === 0 || only.includes(name));
  // Stack traces would cost more than all else that a failing handler does.
  Error.stackTraceLimit = wantsTrace ? 10 : 0;
  const results: Result[] = [];
  for (const seed of seeds) {
    const before = process.cpuUsage();
    const { trace, violation, ...counts } = await simulate(seed, features);
    const lines = wantsTrace ? trace.lines : violation ? trace.excerpt(violation.subjects) : [];
    const { digest } = trace;
    const { user, system } = process.cpuUsage(before);
    results.push({ seed, violation, digest, lines, cpuMs: (user + system) / 1000, ...counts });
    if (violation && fault) break;
  }
  return results;
}

process.on('message', (order: Order) => void work(order).then((results) => process.send?.(results)));
