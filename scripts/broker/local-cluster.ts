import { randomBytes } from 'node:crypto';
import { access, constants, mkdtemp, rm, statfs, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import type { BrokerOptions, Cluster } from './broker.js';
import type { Installation } from './installation.js';
import { LocalNode } from './local-node.js';
import { reservePort } from './ports.js';
import { pathFolders } from './programs.js';
import { afterExit, spawnTethered, type TetheredProcess } from './tether.js';

/** Read by every Erlang VM that starts, the short-lived ones behind `rabbitmqctl` included. */
const ERLANG_FLAGS = [
  '-kernel inet_dist_use_interface {127,0,0,1}',
  '-start_epmd false',
  '+sbwt none +sbwtdcpu none +sbwtdio none',
].join(' ');

const MEMORY_FOLDER = '/dev/shm';
/** A container's default of 64 MiB would raise the broker's disk alarm. */
const MEMORY_NEEDED_BYTES = 2 * 1024 ** 3;

async function hasMemoryFolder(): Promise<boolean> {
  try {
    await access(MEMORY_FOLDER, constants.W_OK);
    const { bavail, bsize } = await statfs(MEMORY_FOLDER);
    return bavail * bsize >= MEMORY_NEEDED_BYTES;
  } catch {
    return false;
  }
}

function peerDiscovery(names: readonly string[]): string[] {
  if (names.length === 1) return [];
  return [
    'cluster_formation.peer_discovery_backend = classic_config',
    ...names.map((name, index) => `cluster_formation.classic_config.nodes.${index + 1} = ${name}`),
  ];
}

/** Starts nodes that share a temporary folder, a cookie and a port mapper with nothing else. */
export async function startLocalCluster(
  installation: Installation,
  size: number,
  options: BrokerOptions,
): Promise<Cluster> {
  const home = await mkdtemp(
    join(options.inMemory && (await hasMemoryFolder()) ? MEMORY_FOLDER : tmpdir(), 'warren-broker-'),
  );
  // The pause lets the servers die first, so that they write nothing after the removal.
  const keepFolder = afterExit('sleep 1; rm -rf "$1"', home);
  const nodes: LocalNode[] = [];
  let portMapper: TetheredProcess | undefined;
  const close = async (): Promise<void> => {
    await Promise.all(nodes.map((node) => node.close()));
    await portMapper?.end('SIGKILL');
    await rm(home, { recursive: true, force: true, maxRetries: 5 });
    keepFolder();
  };

  try {
    await writeFile(join(home, '.erlang.cookie'), randomBytes(16).toString('hex'), { mode: 0o400 });
    const env = {
      PATH: [...installation.path, ...pathFolders()].join(delimiter),
      HOME: home,
      LANG: 'C.UTF-8',
      ERL_AFLAGS: ERLANG_FLAGS,
      ERL_EPMD_ADDRESS: '127.0.0.1',
      ERL_EPMD_PORT: String(await reservePort()),
    };
    portMapper = await spawnTethered('epmd', [], { cwd: home, env });

    const names = Array.from({ length: size }, (_, index) => `warren${index + 1}@localhost`);
    const config = [...peerDiscovery(names), ...(options.config ?? [])];
    for (const name of names) {
      const plan = { installation, name, folder: join(home, name), env, options: { ...options, config } };
      nodes.push(await LocalNode.prepare(plan));
    }
    await Promise.all(nodes.map((node) => node.start()));
    return { nodes, urls: nodes.map((node) => node.url), close };
  } catch (error) {
    await close();
    throw error;
  }
}
