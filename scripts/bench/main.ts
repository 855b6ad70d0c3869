import { readFileSync, writeFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { startBroker } from '../broker/index.js';
import { compileWithLibrary } from '../current-package.js';
import { CORES, RELEASE, writeBlock } from '../docs-page.js';
import { serverVersion } from '../broker/readiness.js';
import { releasedPackage } from '../released-package.js';
import { chart } from './chart.js';
import { CONTENDERS, type ContenderName, PEERS, RELEASED_FOLDER_VARIABLE } from './contender.js';
import { IDS_IN_DOCS, reportForDocs } from './docs-report.js';
import { Referee } from './referee.js';
import { reportForDevelopers, reportForUsers } from './report.js';
import { runRounds } from './schedule.js';
import { resized, SUITES, WORKLOADS, workloadsNamed } from './workloads.js';

const PAGE = 'docs/performance.md';
const BULK = 'bulk-memory';
const BULK_MESSAGES = 300_000;

function positive(text: string): number {
  if (Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

function whole(text: string): number {
  if (Number.isInteger(positive(text))) return Number(text);
  throw new InvalidArgumentError('It must be a whole number.');
}

const names = [...Object.keys(SUITES), BULK, ...WORKLOADS.map(({ id }) => id)];
const options = new Command('npm run bench --')
  .addOption(
    new Option('--only <names...>', `suites or workloads (default: those of ${PAGE})`).choices(names),
  )
  .addOption(new Option('--contenders <names...>', 'clients to run').choices(Object.keys(CONTENDERS)))
  .option('--rounds <count>', 'the rounds of each workload', whole, 5)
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

function conditions(brokerVersion: string): string {
  const versionOf = (name: string): string =>
    (JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8')) as { version: string }).version;
  const peers = PEERS.map((name) => CONTENDERS[name]);
  const machine = `${CORES}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
  const rounds = options.rounds === 1 ? 'one round' : `${options.rounds} rounds`;
  const size = options.size === 1 ? '' : ` The number of messages was multiplied by ${options.size}.`;
  return [
    `Measured for release ${RELEASE}, in ${rounds} on ${machine}, shared by the client and the broker. Node ${process.versions.node}, RabbitMQ ${brokerVersion},`,
    `${peers.map((name) => `${name} ${versionOf(name)}`).join(', ')}.${size}`,
  ].join('\n');
}

/** The release is built from the git history, which a downloaded or shallow checkout lacks. */
async function canRunReleased(): Promise<boolean> {
  try {
    process.env[RELEASED_FOLDER_VARIABLE] = await releasedPackage();
    return true;
  } catch (error) {
    console.error(`The last release is left out: ${(error as Error).message}`);
    return false;
  }
}

const chosen = workloadsNamed(options.only ?? IDS_IN_DOCS);
const wanted = new Set(chosen.flatMap(({ contenders }) => contenders));
for (const name of wanted) if (options.contenders?.includes(name) === false) wanted.delete(name);
if (!options.only || (wanted.has('released') && !(await canRunReleased()))) wanted.delete('released');
const workloads = chosen
  .map((one) => ({
    ...resized(one, options.size),
    contenders: one.contenders.filter((name) => wanted.has(name)),
  }))
  .filter(({ contenders }) => contenders.length > 0);

// The subjects run compiled and with no loader, so that memory and CPU are what an app would use.
compileWithLibrary('scripts/bench');

const broker = await startBroker();
try {
  const referee = new Referee(broker, options.profile === true);
  const { results, failures } = await runRounds(referee, workloads, options.rounds);
  const marks = options.only?.includes(BULK)
    ? await referee.bulkMemory(Math.ceil(BULK_MESSAGES * options.size)).catch((error: Error) => {
        failures.push(`${BULK} failed: ${error.message}`);
        return [];
      })
    : [];
  const label = conditions(await serverVersion(broker.url));
  const forUsers = `${label}\n\n${reportForUsers(results, marks)}`;
  console.log(
    [
      forUsers,
      reportForDevelopers(results),
      reportForDocs(results),
      failures.join('\n') || 'Every message arrived.',
    ].join('\n\n'),
  );
  if (failures.length > 0) process.exitCode = 1;
  else if (options.write) {
    await writeBlock(PAGE, 'messaging figures', () => `${label}\n\n${reportForDocs(results)}`);
    writeFileSync('docs/performance.svg', chart(results));
  }
} finally {
  await broker.close();
}
