import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { promisify } from 'node:util';
import { Command, InvalidArgumentError, Option } from 'commander';
import { format, resolveConfig } from 'prettier';
import { startBroker } from '../broker/index.js';
import { compileWithLibrary } from '../current-package.js';
import { CORES, RELEASE, writeBlock } from '../docs-page.js';
import { serverVersion as brokerVersion } from '../broker/readiness.js';
import { serverVersion as databaseVersion } from '../database/database-server.js';
import { startDatabase } from '../database/index.js';
import { IN_DOCS, report, reportForDocs, type Result } from './report.js';
import type { Assignment, Sample } from './rig.js';
import { chosenWorkloads, WORKLOADS } from './workloads.js';

type Servers = Omit<Assignment, 'workload'>;

const PAGE = 'docs/performance.md';
const PEERS = ['graphile-worker', 'pg-boss', 'pg-transactional-outbox'];
const WORKLOAD_TIMEOUT_MS = 120_000;

function positive(text: string): number {
  if (Number.isFinite(Number(text)) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

const names = new Set(WORKLOADS.flatMap(({ suite, id }) => [suite, id]));
const options = new Command('npm run bench:outbox --')
  .addOption(new Option('--only <names...>', 'suites or workloads').choices([...names]))
  .option('--rounds <count>', 'the rounds of each workload', positive, 5)
  .option('--minutes <count>', 'after the first round, start none that would end later than this', positive)
  .option('--size <factor>', 'multiplies the number of messages and rows', positive, 1)
  .option('--profile', 'write a CPU profile of each workload to build/profiles')
  .addOption(
    new Option('--write', `run only what ${PAGE} shows, and put the figures there`).conflicts([
      'only',
      'profile',
    ]),
  )
  .parse()
  .opts<{ only?: string[]; rounds: number; minutes?: number; size: number; profile?: true; write?: true }>();

const chosen = chosenWorkloads(options.write ? IN_DOCS : options.only, options.size);

async function runOnce(assignment: Assignment): Promise<Sample> {
  const profile = [
    '--cpu-prof',
    '--cpu-prof-dir=build/profiles',
    `--cpu-prof-name=outbox-${assignment.workload.id}.cpuprofile`,
  ];
  const args = [
    ...(options.profile ? profile : []),
    'build/bench-outbox/bench-outbox/subject.js',
    JSON.stringify(assignment),
  ];
  const timeout = Math.ceil(WORKLOAD_TIMEOUT_MS * Math.max(options.size, 1));
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, {
    timeout,
    killSignal: 'SIGKILL',
  }).catch((error: Error & { killed?: boolean; stderr?: string }) => {
    throw new Error(
      `${error.killed ? `it did not end within ${timeout} ms` : 'its process failed'}\n${error.stderr}`,
    );
  });
  process.stderr.write(stderr);
  return JSON.parse(stdout.slice(stdout.lastIndexOf('\n'))) as Sample;
}

/** Fills in the results, and gives the failures. A workload that has failed is left out of the later rounds. */
async function runRounds(servers: Servers, results: readonly Result[]): Promise<string[]> {
  const failures: string[] = [];
  for (let round = 0; round < options.rounds; round++) {
    const startedAt = performance.now();
    // Every other round runs backwards, so that no workload always follows the same one.
    for (const { workload, samples } of round % 2 === 0 ? results : results.toReversed()) {
      if (samples.includes(undefined)) continue;
      const since = performance.now();
      const sample = await runOnce({ ...servers, workload }).catch(
        (error: Error) => void failures.push(`${workload.id} failed: ${error.message}`),
      );
      samples.push(sample);
      console.error(
        `Round ${round + 1}: ${workload.id} ${sample ? 'took' : 'failed after'} ${((performance.now() - since) / 1000).toFixed(1)} s`,
      );
    }
    const nextEnd = performance.now() + (performance.now() - startedAt);
    if (nextEnd > (options.minutes ?? Infinity) * 60_000) break;
  }
  return failures;
}

async function conditions({ brokerUrl, databaseUrl, mysqlUrl }: Servers, rounds: number): Promise<string> {
  const versionOf = (name: string): string =>
    (JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8')) as { version: string }).version;
  const machine = `${CORES}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
  const size = options.size === 1 ? '' : ` The number of messages was multiplied by ${options.size}.`;
  return [
    `Measured during the development of release ${RELEASE}, in ${rounds} ${rounds === 1 ? 'round' : 'rounds'} on ${machine}, shared by the app, the broker and the database.`,
    `Node ${process.versions.node}, RabbitMQ ${await brokerVersion(brokerUrl)}, PostgreSQL ${await databaseVersion(databaseUrl)},${mysqlUrl ? ` MySQL ${await databaseVersion(mysqlUrl)},` : ''}`,
    `${PEERS.filter((name) => !options.write || IN_DOCS.includes(name))
      .map((name) => `${name} ${versionOf(name)}`)
      .join(', ')}.${size}`,
  ].join('\n');
}

async function measure(servers: Servers): Promise<void> {
  const all = chosen.map((workload): Result => ({
    workload,
    samples: [],
  }));
  const failures = await runRounds(servers, all);
  const results = all.filter(({ samples }) => samples.some(Boolean));
  const rounds = Math.max(...all.map(({ samples }) => samples.length));
  const label = await conditions(servers, rounds);
  const figures = `${label}\n\n${report(results)}`;
  const style = { ...(await resolveConfig(PAGE)), filepath: PAGE };
  console.log(`${await format(figures, style)}\n${failures.join('\n') || 'Every message arrived.'}`);
  if (failures.length > 0) process.exitCode = 1;
  if (options.write) await writeBlock(PAGE, 'outbox figures', () => `${label}\n\n${reportForDocs(results)}`);
}

// The workloads run compiled and with no loader, so that memory and CPU are what an app would use.
compileWithLibrary('scripts/bench-outbox');

// One of the peers reads the write-ahead log. The servers end with this process, even when it fails.
const [broker, database, mysql] = await Promise.all([
  startBroker(),
  startDatabase({ settings: { wal_level: 'logical' } }),
  chosen.some(({ twin }) => twin) ? startDatabase({ engine: 'mysql' }) : undefined,
]);
try {
  await measure({ brokerUrl: broker.url, databaseUrl: database.url, mysqlUrl: mysql?.url });
} finally {
  await Promise.all([broker.close(), database.close(), mysql?.close()]);
}
