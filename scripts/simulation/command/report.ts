import { GUARANTEES } from '../guarantees.js';
import type { Order, Result } from './protocol.js';

export function failureLine({ seed, violation }: Result): string {
  return `Seed ${seed} breaks "${violation?.guarantee}": ${violation?.detail}`;
}

export function replayCommand({ seed }: Result, { only, fault }: Pick<Order, 'only' | 'fault'>): string {
  const features = only.length > 0 ? ` --only ${only.join(',')}` : '';
  return `Replay it with: npm run simulate -- --seed ${seed}${features}${fault ? ` --fault ${fault.name}` : ''}`;
}

/** The seed, the guarantee, the command that replays it, and the trace. */
export function failureReport(result: Result, order: Pick<Order, 'only' | 'fault'>): string {
  const { violation, lines } = result;
  return [
    ...lines,
    '',
    failureLine(result),
    `The guarantee: ${violation && GUARANTEES[violation.guarantee]}`,
    replayCommand(result, order),
    '',
  ].join('\n');
}

export function summary(results: readonly Result[]): string {
  const mean = (of: (result: Result) => number): number =>
    results.reduce((sum, result) => sum + of(result), 0) / results.length;
  const failed = results.filter(({ violation }) => violation).length;
  const costs = [
    `${mean(({ cpuMs }) => cpuMs).toFixed(1)} ms of CPU`,
    `${Math.round(mean(({ steps }) => steps))} steps`,
    `${Math.round(mean(({ virtualMs }) => virtualMs) / 1000)} s of virtual time`,
  ];
  return `Seeds: ${results.length} run, ${failed} failed. On average ${costs.join(', ')}.`;
}
