import { availableParallelism } from 'node:os';
import { Command, InvalidArgumentError } from 'commander';
import type { Result } from './command/protocol.js';
import { failureLine, failureReport, summary } from './command/report.js';
import { runSeeds } from './command/workers.js';

interface Options {
  seeds: number;
  from: number;
  seed?: number;
  only: string[];
  jobs: number;
  maxFailures: number;
}

function positive(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text))
    throw new InvalidArgumentError('It must be a whole number from 1 to 999999999.');
  return Number(text);
}

const options = new Command('npm run simulate --')
  .description('Runs the library under seeded faults, on an in-memory broker and virtual time.')
  .option('--seeds <count>', 'how many seeds to run', positive, 1000)
  .option('--from <seed>', 'the first seed', positive, 1)
  .option('--seed <seed>', 'replay one seed, and print its whole trace', positive)
  .option(
    '--only <features>',
    'choose among these features only, separated by commas',
    (text) => text.split(','),
    [] as string[],
  )
  .option('--jobs <count>', 'how many processes to use', positive, availableParallelism())
  .option('--max-failures <count>', 'stop after this many failures', positive, 20)
  .parse()
  .opts<Options>();

const { seed, only } = options;
const seeds = seed ? [seed] : Array.from({ length: options.seeds }, (_, index) => options.from + index);
const results: Result[] = [];
let failures: number = 0;

await runSeeds({ seeds, only, wantsTrace: seed !== undefined }, options.jobs, (result) => {
  if (failures >= options.maxFailures) return false;
  results.push(result);
  if (result.violation) console.log(++failures === 1 ? failureReport(result, options) : failureLine(result));
  else if (seed) console.log(result.lines.join('\n'));
  return failures < options.maxFailures;
});
console.log(summary(results));
process.exitCode = failures > 0 ? 1 : 0;
