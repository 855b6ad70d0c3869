import { availableParallelism } from 'node:os';
import { Command, InvalidArgumentError } from 'commander';
import { hunt } from './command/hunt.js';
import type { Order, Result } from './command/protocol.js';
import { failureLine, failureReport, summary } from './command/report.js';
import { runSeeds } from './command/workers.js';
import { FIXED_FAULTS, type FixedFault } from './fixed-faults.js';

interface Options {
  seeds?: number;
  from: number;
  seed?: number;
  only: string[];
  fault?: readonly FixedFault[];
  jobs: number;
  maxFailures: number;
}

function positive(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text))
    throw new InvalidArgumentError('It must be a whole number from 1 to 999999999.');
  return Number(text);
}

function faultsNamed(text: string): readonly FixedFault[] {
  if (text === 'all') return FIXED_FAULTS;
  return text.split(',').map((wanted) => {
    const fault = FIXED_FAULTS.find(({ name }) => name === wanted);
    if (fault) return fault;
    throw new InvalidArgumentError(`The faults are ${FIXED_FAULTS.map(({ name }) => name).join(', ')}.`);
  });
}

const options = new Command('npm run simulate --')
  .description('Runs the library under seeded faults, on an in-memory broker and virtual time.')
  .option('--seeds <count>', 'how many seeds to run (default: 1000, or 1500 with --fault)', positive)
  .option('--from <seed>', 'the first seed', positive, 1)
  .option('--seed <seed>', 'replay one seed, and print its whole trace', positive)
  .option(
    '--only <features>',
    'choose among these features only, separated by commas',
    (text) => text.split(','),
    [] as string[],
  )
  .option(
    '--fault <names>',
    'put each of these fixed faults back, or "all", and run until a seed finds it',
    faultsNamed,
  )
  .option('--jobs <count>', 'how many processes to use', positive, availableParallelism())
  .option('--max-failures <count>', 'stop after this many failures', positive, 20)
  .parse()
  .opts<Options>();

const { seed, only, fault: faults = [] } = options;
const count = options.seeds ?? (faults.length > 0 ? 1500 : 1000);
const seeds = seed ? [seed] : Array.from({ length: count }, (_, index) => options.from + index);

async function run(order: Order): Promise<void> {
  const results: Result[] = [];
  let failures: number = 0;
  await runSeeds(order, options.jobs, (result) => {
    if (failures >= options.maxFailures) return false;
    results.push(result);
    if (result.violation) console.log(++failures === 1 ? failureReport(result, order) : failureLine(result));
    else if (seed) console.log(result.lines.join('\n'));
    return failures < options.maxFailures;
  });
  console.log(summary(results));
  if (failures > 0) process.exitCode = 1;
}

const order: Order = { seeds, only, wantsTrace: seed !== undefined };
if (faults.length === 0) await run(order);
for (const fault of faults) {
  if (seed) await run({ ...order, fault });
  else if (!(await hunt(fault, order))) process.exitCode = 1;
}
