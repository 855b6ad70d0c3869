import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { connect } from 'amqplib';
import { Command, InvalidArgumentError, Option } from 'commander';
import { startBroker } from '../broker/index.js';
import { chart } from './chart.js';
import { CONTENDERS, type ContenderName, PEERS } from './contender.js';
import type { Result } from './figures.js';
import { Referee } from './referee.js';
import { report } from './report.js';
import type { Sample } from './subject.js';
import { heatsOf, resized, SUITES, type Workload } from './workloads.js';

const PAGE = 'docs/performance.md';
const FIGURES = /(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)/s;
const BULK = 'bulk-memory';
const ALL = Object.values(SUITES).flat();

function positive(text: string): number {
  if (Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

const options = new Command('npm run bench --')
  .addOption(
    new Option('--only <names...>', 'suites or workloads').choices([
      ...Object.keys(SUITES),
      BULK,
      ...ALL.map(({ id }) => id),
    ]),
  )
  .addOption(new Option('--contenders <names...>', 'clients to run').choices(Object.keys(CONTENDERS)))
  .option('--rounds <count>', 'rounds of each workload', positive, 5)
  .option('--size <factor>', 'multiplies the number of messages', positive, 1)
  .option('--profile', 'write a CPU profile of each process to build/profiles')
  .addOption(
    new Option('--write', `put the figures and the chart in ${PAGE}`).conflicts([
      'only',
      'contenders',
      'profile',
    ]),
  )
  .parse()
  .opts<{
    only?: string[];
    contenders?: ContenderName[];
    rounds: number;
    size: number;
    profile?: true;
    write?: true;
  }>();

/** The entries of these workloads share their rounds. */
async function contest(referee: Referee, workloads: readonly Workload[]): Promise<Result[]> {
  const entries = workloads.flatMap((workload) =>
    workload.contenders
      .filter((name) => options.contenders?.includes(name) ?? true)
      .map((contender) => ({ contender, workload, samples: [] as Sample[] })),
  );
  for (let round = 1; round <= options.rounds; round++) {
    console.error(`${workloads.map(({ id }) => id).join(', ')}: round ${round} of ${options.rounds}`);
    const samples = await referee.round(entries.map(({ contender, workload }) => ({ contender, workload })));
    for (const [at, sample] of samples.entries()) entries[at]?.samples.push(sample);
  }
  return workloads.map((workload) => {
    const own = entries.filter((entry) => entry.workload === workload);
    return { workload, samples: new Map(own.map(({ contender, samples }) => [contender, samples])) };
  });
}

function conditions(brokerVersion: string): string {
  const versionOf = (name: string): string =>
    (JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8')) as { version: string }).version;
  const peers = PEERS.map((name) => CONTENDERS[name]);
  const machine = `${availableParallelism()} cores of ${cpus()[0]?.model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
  return [
    `${options.rounds} rounds on ${machine}, shared by the client and the broker. Node ${process.versions.node}, RabbitMQ ${brokerVersion},`,
    `${peers.map((name) => `${name} ${versionOf(name)}`).join(', ')}.`,
  ].join('\n');
}

// The subjects run compiled and with no loader, so that memory and CPU are what an app would use.
execFileSync(process.execPath, ['scripts/build.js'], { stdio: 'inherit' });
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'scripts/bench'], {
  stdio: 'inherit',
});

const chosen = options.only?.flatMap((name) => SUITES[name] ?? ALL.filter(({ id }) => id === name)) ?? ALL;
const broker = await startBroker();
try {
  const connection = await connect(broker.url, { noDelay: true });
  connection.on('error', (error: Error) =>
    console.error(`The referee lost its connection: ${error.message}`),
  );
  const profiling = options.profile ? ['--cpu-prof', '--cpu-prof-dir=build/profiles'] : [];
  const referee = await Referee.on(broker, connection, profiling);
  const results: Result[] = [];
  for (const heat of heatsOf(chosen.map((workload) => resized(workload, options.size)))) {
    results.push(...(await contest(referee, heat)));
  }
  const wantsBulk = options.only?.includes(BULK) ?? true;
  const marks = wantsBulk ? await referee.bulkMemory(Math.ceil(1_000_000 * options.size)) : [];
  const text = `${conditions(String(connection.connection.serverProperties.version))}\n\n${report(results, marks)}\n`;
  await connection.close();
  console.log(`${text}\nEvery message arrived.`);
  if (options.write) {
    writeFileSync(
      PAGE,
      readFileSync(PAGE, 'utf8').replace(FIGURES, () => `\n${text}\n`),
    );
    writeFileSync('docs/performance.svg', chart(results.filter(({ workload }) => workload.target)));
  }
} finally {
  await broker.close();
}
