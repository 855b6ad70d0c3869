import { NoBrokerError, type Broker, type BrokerOptions, type Cluster } from './broker.js';
import { dockerAnswers, IMAGE, startContainer } from './container.js';
import { fromApt, fromConda, fromSystem, type Installation } from './installation.js';
import { startLocalCluster } from './local-cluster.js';
import { serverVersion } from './readiness.js';
import { firstThatStarts, type Source } from './sources.js';

export { NoBrokerError, type Broker, type BrokerOptions, type Cluster } from './broker.js';
export { reservePort } from './ports.js';

const SOURCE_NAMES = ['docker', 'conda', 'system'] as const;
type SourceName = (typeof SOURCE_NAMES)[number];

/**
 * Starts a private broker on loopback, from the first source that works on this machine: Docker,
 * conda-forge, an installed `rabbitmq-server`, Debian's package. `WARREN_BROKER` forces one.
 * Extra configuration names this machine's files and ports, so it rules Docker out.
 */
export function startBroker(options: BrokerOptions = {}): Promise<Broker> {
  const { log = console.error } = options;
  const customised = options.config ?? options.advancedConfig ?? options.plugins;
  const docker: Source<Broker> = {
    name: 'Docker',
    remedy: 'start Docker (enough for one node with the default configuration)',
    start: async () => {
      if (customised || !(await dockerAnswers())) return undefined;
      const broker = await startContainer();
      log(`RabbitMQ runs on 127.0.0.1:${broker.port}, from the Docker image ${IMAGE}`);
      return broker;
    },
  };
  return startFromFirst({ docker, ...localSources(options, 1, onlyNode) }, log);
}

/** Starts a cluster of `size` nodes (three by default) on this machine; never in Docker. */
export function startCluster(options: BrokerOptions & { size?: number } = {}): Promise<Cluster> {
  const { log = console.error, size = 3 } = options;
  return startFromFirst(
    localSources(options, size, (cluster) => cluster),
    log,
  );
}

async function startFromFirst<Server>(
  sources: Partial<Record<SourceName, Source<Server>>>,
  log: (line: string) => void,
): Promise<Server> {
  const forced = process.env.WARREN_BROKER;
  const names = SOURCE_NAMES.filter((name) => !forced || name === forced);
  if (names.length === 0)
    throw new Error(`WARREN_BROKER is '${forced}'. Use one of: ${SOURCE_NAMES.join(', ')}.`);
  const allowed = names.flatMap((name) => sources[name] ?? []);
  if (allowed.length === 0) throw new NoBrokerError('A cluster cannot run in Docker. Unset WARREN_BROKER.');
  return firstThatStarts(
    allowed,
    log,
    (remedies) => new NoBrokerError(`No RabbitMQ can be started here. To get one:${remedies}`),
  );
}

function localSources<Server>(
  options: BrokerOptions,
  size: number,
  asServer: (cluster: Cluster) => Server,
): Record<'conda' | 'system', Source<Server>> {
  const { log = console.error, installSystemPackage = true } = options;
  const start = async (installation: Installation | undefined): Promise<Server | undefined> => {
    if (!installation) return undefined;
    const cluster = await startLocalCluster(installation, size, options);
    const version = await serverVersion(cluster.urls[0]!).catch(async (error: unknown) => {
      await cluster.close();
      throw error;
    });
    const addresses = cluster.nodes.map((node) => `127.0.0.1:${node.port}`).join(', ');
    log(`RabbitMQ ${version} runs on ${addresses}, from ${installation.description}`);
    return asServer(cluster);
  };
  return {
    conda: {
      name: 'conda-forge',
      remedy: 'install micromamba, mamba or conda',
      start: async () => start(await fromConda(log)),
    },
    system: {
      name: 'this system',
      remedy: "install RabbitMQ, for example with 'sudo apt-get install rabbitmq-server'",
      start: async () => start(fromSystem() ?? (installSystemPackage ? await fromApt(log) : undefined)),
    },
  };
}

/** The node of a cluster of one. Closing it also ends the port mapper and removes the cluster's folder. */
function onlyNode(cluster: Cluster): Broker {
  const node = cluster.nodes[0]!;
  const { url, port, managementUrl, nodeName } = node;
  return {
    url,
    port,
    managementUrl,
    nodeName,
    get pid(): number | undefined {
      return node.pid;
    },
    ctl: (...args) => node.ctl(...args),
    stop: () => node.stop(),
    kill: () => node.kill(),
    start: () => node.start(),
    close: () => cluster.close(),
  };
}
