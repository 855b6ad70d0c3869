import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Broker, BrokerOptions } from './broker.js';
import type { Installation } from './installation.js';
import { reservePort } from './ports.js';
import { runProgram } from './programs.js';
import { waitUntilServing } from './readiness.js';
import { spawnTethered, type TetheredProcess } from './tether.js';

const STOP_TIMEOUT_MS = 60_000;

const FRESH_STATISTICS = [
  'collect_statistics_interval = 1000',
  'management.sample_retention_policies.global.minute = 1',
  'management.sample_retention_policies.basic.minute = 1',
  'management.sample_retention_policies.detailed.10 = 1',
];
/** A quorum queue reports on its own tick, which `rabbitmq.conf` cannot set. */
const QUORUM_TICK = '-rabbit quorum_tick_interval 1000';

export interface NodePlan {
  readonly installation: Installation;
  readonly name: string;
  readonly folder: string;
  /** What the nodes of one cluster share: Erlang's path, cookie and port mapper. */
  readonly env: NodeJS.ProcessEnv;
  readonly options: BrokerOptions;
}

/** One RabbitMQ process with its own folder and loopback ports. */
export class LocalNode implements Broker {
  readonly url: string;
  readonly managementUrl: string | undefined;
  readonly nodeName: string;
  private server: TetheredProcess | undefined;

  private constructor(
    private readonly plan: NodePlan,
    private readonly env: NodeJS.ProcessEnv,
    readonly port: number,
    managementPort: number | undefined,
  ) {
    this.url = `amqp://guest:guest@127.0.0.1:${port}`;
    this.managementUrl = managementPort ? `http://127.0.0.1:${managementPort}` : undefined;
    this.nodeName = plan.name;
  }

  /** Writes the node's files. It runs after `start()`. */
  static async prepare(plan: NodePlan): Promise<LocalNode> {
    const { folder, options } = plan;
    const port = await reservePort();
    const managementPort = options.management ? await reservePort() : undefined;
    const config = [`listeners.tcp.1 = 127.0.0.1:${port}`, ...(options.config ?? [])];
    const plugins = [...(options.plugins ?? [])];
    if (managementPort) {
      config.push('management.tcp.ip = 127.0.0.1', `management.tcp.port = ${managementPort}`);
      plugins.push('rabbitmq_management');
      if (options.freshStatistics) config.push(...FRESH_STATISTICS);
    }

    await mkdir(folder);
    const file = async (name: string, text: string): Promise<string> => {
      await writeFile(join(folder, name), `${text}\n`);
      return join(folder, name);
    };
    const env = {
      ...plan.env,
      RABBITMQ_NODENAME: plan.name,
      RABBITMQ_DIST_PORT: String(await reservePort()),
      RABBITMQ_CONFIG_FILE: await file('rabbitmq.conf', config.join('\n')),
      RABBITMQ_ADVANCED_CONFIG_FILE: await file('advanced.config', options.advancedConfig ?? '[].'),
      RABBITMQ_ENABLED_PLUGINS_FILE: await file('enabled_plugins', `[${plugins.join(',')}].`),
      RABBITMQ_CONF_ENV_FILE: await file('rabbitmq-env.conf', ''),
      RABBITMQ_MNESIA_BASE: join(folder, 'data'),
      RABBITMQ_LOG_BASE: join(folder, 'log'),
      RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: options.freshStatistics ? QUORUM_TICK : '',
      // Several nodes share the cores, so none may pin its schedulers to them.
      RABBITMQ_SCHEDULER_BIND_TYPE: 'u',
      // Makes the start script exec the server, so that our signals reach it directly.
      RUNNING_UNDER_SYSTEMD: 'true',
    };
    return new LocalNode(plan, env, port, managementPort);
  }

  get pid(): number | undefined {
    return this.server?.running() ? this.server.pid : undefined;
  }

  async start(): Promise<void> {
    const server = this.server?.running()
      ? this.server
      : await spawnTethered(this.script('rabbitmq-server'), [], { cwd: this.plan.folder, env: this.env });
    this.server = server;
    await waitUntilServing(this, () => {
      if (!server.running()) throw new Error(`RabbitMQ exited while starting:\n${server.output()}`);
    });
  }

  ctl(...args: string[]): Promise<string> {
    const options = { cwd: this.plan.folder, env: this.env, timeoutMs: 120_000 };
    return runProgram(this.script('rabbitmqctl'), ['--quiet', ...args], options);
  }

  async stop(): Promise<void> {
    const overdue = setTimeout(() => void this.kill(), STOP_TIMEOUT_MS);
    await this.server?.end('SIGTERM');
    clearTimeout(overdue);
  }

  async kill(): Promise<void> {
    await this.server?.end('SIGKILL');
  }

  async close(): Promise<void> {
    await this.kill();
    await rm(this.plan.folder, { recursive: true, force: true, maxRetries: 5 });
  }

  private script(name: string): string {
    return join(this.plan.installation.scripts, name);
  }
}
