import { randomInt } from 'node:crypto';
import { copyFile, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { type Broker, startCluster } from '../broker/index.js';
import { serverVersion } from '../broker/readiness.js';
import { TcpProxy } from '../broker/tcp-proxy.js';
import { MESSAGING } from './messaging/run.js';
import { PROFILES } from './profiles.js';
import { bundleApps } from './rig/bundle.js';
import { printed } from './rig/markdown.js';
import type { FaultCounts } from './rig/random.js';
import { Rig } from './rig/rig.js';
import type { Profile } from './rig/scenario.js';
import { MACHINE, writeDocs } from './write-docs.js';

interface Options extends Partial<Pick<Profile, 'messages' | 'checkouts' | 'faults'>> {
  readonly seed?: number;
  readonly released?: boolean;
  readonly keep?: boolean;
  readonly write?: boolean;
}

const NEED_A_CLUSTER = ['follower-kill', 'leader-kill', 'majority-loss'];
/** By default the broker waits three minutes before it repeats a dead-lettering, and every run would wait with it. */
const ADVANCED_CONFIG = '[{rabbit, [{dead_letter_worker_publisher_confirm_timeout, 10000}]}].';

function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

function faultCounts(text: string): FaultCounts {
  const items = text.split(',').map((item) => item.split('='));
  return Object.fromEntries(items.map(([kind = '', count = '1']) => [kind, wholeNumber(count)]));
}

function mistakeIn({ scenario, faults, nodes }: Profile, isReleased: boolean): string | undefined {
  if (isReleased && scenario !== MESSAGING) return 'The first release has no outbox.';
  for (const kind of Object.keys(faults)) {
    if (!scenario.faultKinds.includes(kind))
      return `This profile's faults are ${scenario.faultKinds.join(', ')}.`;
    if (nodes === 1 && NEED_A_CLUSTER.includes(kind)) return `${kind} needs the cluster of the full profile.`;
  }
  return undefined;
}

async function chaos(name: keyof typeof PROFILES, options: Options, command: Command): Promise<void> {
  const { seed = randomInt(1e9), released: isReleased = false, keep, write, ...changes } = options;
  const profile: Profile = { ...PROFILES[name], ...changes };
  const { scenario, prefetch, isUnsafe = false } = profile;
  const mistake = mistakeIn(profile, isReleased);
  if (mistake) command.error(mistake);
  if (write && Object.keys(changes).length > 0) command.error('--write takes a profile as it is.');

  const args = `${name}${isReleased ? ' --released' : ''} --seed ${seed}`;
  const folder = await mkdtemp(join(tmpdir(), 'warren-chaos-'));
  console.log(`Chaos run: ${args}. Journals and logs: ${folder}\n${MACHINE}`);
  await bundleApps(scenario.scripts, folder, isReleased);
  const cluster = await startCluster({
    size: profile.nodes,
    advancedConfig: ADVANCED_CONFIG,
    log: console.log,
  });
  let rig: Rig | undefined;
  try {
    const brokerVersion = await serverVersion(cluster.urls[0]!);
    const proxies = await Promise.all(cluster.urls.map((url) => TcpProxy.start(url)));
    rig = new Rig(cluster.nodes, proxies, { folder, seed, prefetch, isUnsafe, isReleased });
    const report = await scenario.run(rig, profile);
    console.log(`\n${printed(report)}`);
    process.exitCode = report.violations.length === 0 ? 0 : 1;
    if (write) await writeDocs(report, { scenario: scenario.name, args, brokerVersion, isReleased });
  } finally {
    await rig?.close();
    const isAsExpected = process.exitCode === (isUnsafe || isReleased ? 1 : 0);
    if (isAsExpected && !keep) await rm(folder, { recursive: true });
    else await Promise.allSettled(cluster.nodes.map((node) => saveLog(node, folder)));
    await cluster.close();
  }
}

async function saveLog(node: Broker, folder: string): Promise<void> {
  const file = /"(.+?\.log)"/.exec(await node.ctl('eval', 'rabbit:log_locations().'))?.[1];
  if (file) await copyFile(file, join(folder, basename(file)));
}

await new Command('npm run chaos --')
  .description(
    'Exits with 0 when every guarantee held, 1 when one did not, and 2 when the run could not be made.',
  )
  .addArgument(new Argument('[profile]').choices(Object.keys(PROFILES)).default('full'))
  .option('--seed <number>', 'repeats the messages and faults of an earlier run', wholeNumber)
  .option('--messages <number>', 'confirmed or committed messages in each round, at least', wholeNumber)
  .option('--checkouts <number>', 'sagas to start, at least, in a profile with a database', wholeNumber)
  .option('--faults <list>', "replaces the profile's faults, as in cut=5,leader-kill=2", faultCounts)
  .option('--released', 'runs the apps on the first release, which must fail')
  .option('--keep', 'keeps the journals and logs of a run that ended as expected')
  .option('--write', 'puts the figures in docs/chaos.md')
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .action(chaos)
  .parseAsync()
  .catch((error: unknown) => {
    console.error(error);
    process.exitCode = 2;
  });
