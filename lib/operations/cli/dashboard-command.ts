import { once } from 'node:events';
import type { Command } from 'commander';
import {
  browserOf,
  type BrowsingExtension,
  type DatabaseBrowser,
} from '../../persistence/browsing/database-browser.js';
import { Log } from '../../primitives/logging/log.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { ConnectionParts } from '../dashboard/served-connection.js';
import { AlarmProbe } from '../status/alarm-probe.js';
import { AppStatus } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import type { StatusSource } from '../status/status.js';
import {
  addQueueSourceOptions,
  addRedactOption,
  namesManagementApi,
  queueSource,
  type QueueSourceFlags,
  requireUrl,
  withBroker,
  withoutBroker,
} from './access.js';
import { withServer } from './dashboard-server.js';
import { schemaOption, withTables } from './database-access.js';
import type { Invocation } from './invocation.js';
import { portNumber } from './option-values.js';

interface Flags extends QueueSourceFlags {
  port?: number;
  allowWrites?: boolean;
  /** `true` stands for the variable, which is never read unasked, since it may name an unrelated database. */
  databaseUrl?: string | true;
  schema: string;
}

const EXAMPLES = `
Examples:
  warren dashboard --management-url https://rabbit.example.com:15671
  warren dashboard --app dist/app.module.js --database-url --allow-writes`;

export function addDashboardCommand(cli: Invocation, program: Command): void {
  const command = program
    .command('dashboard')
    .description('serve the dashboard on this machine, behind a token that it prints')
    .option('--port <port>', 'the port on 127.0.0.1 (default: any free one)', portNumber)
    .option('--allow-writes', 'allow changes, such as replay, delete and abort')
    .option(
      '--database-url [url]',
      'show the outbox, sagas and recurring jobs in this database (alone: DATABASE_URL)',
    )
    .addOption(schemaOption());
  addRedactOption(addQueueSourceOptions(command))
    .addHelpText('after', EXAMPLES)
    .action(dashboard.bind(undefined, cli));
}

async function dashboard(cli: Invocation, flags: Flags): Promise<void> {
  if (flags.databaseUrl === undefined) return serveBroker(cli, flags);
  const databaseUrl = flags.databaseUrl === true ? cli.shell.env.DATABASE_URL : flags.databaseUrl;
  await withTables(cli, { ...flags, databaseUrl }, async (store) => {
    const database = browserOf(store);
    if (namesManagementApi(flags) || flags.app !== undefined) return serveBroker(cli, flags, database);
    return withoutBroker(cli, flags, (host) =>
      serve(cli, flags, 'Database', { host, status: noQueues(host), isDatabaseOnly: true }, database),
    );
  });
}

async function serveBroker(cli: Invocation, flags: Flags, database?: DatabaseBrowser): Promise<void> {
  const url = requireUrl(flags.url);
  const { api, queues } = await queueSource(cli, flags);
  const work = async (host: ExtensionHost): Promise<void> => {
    const status = api
      ? new ManagementStatus(api, queues)
      : new AppStatus(host, queues, new AlarmProbe(host));
    // A wrong address or account is reported here, and not on a page that someone may open later.
    await status.read();
    await serve(cli, flags, titleOf(url, flags.vhost), { host, status, queues }, database);
  };
  await withBroker(cli, flags, work, { recovery: true });
}

const noQueues = ({ clock }: ExtensionHost): StatusSource => ({
  read: async () => ({
    source: 'app',
    takenAt: new Date(clock.now()).toISOString(),
    needsAttention: false,
    queues: [],
    findings: [],
    alarms: [],
    notes: [
      'Only the database is checked. To see the queues too, give warren dashboard --url, and --management-url or --app.',
    ],
  }),
});

async function serve(
  cli: Invocation,
  flags: Flags,
  title: string,
  connection: ConnectionParts,
  database: DatabaseBrowser | undefined,
): Promise<void> {
  const { host } = connection;
  host.extend<BrowsingExtension>({ database });
  const stamped = (line: string): void => cli.note(`${new Date(host.clock.now()).toISOString()} ${line}`);
  const log = new Log({ log: stamped, warn: stamped, error: stamped }, host.log.redactor);
  const readOnly = !flags.allowWrites;
  const settings = { title, readOnly, log, connections: [connection], clock: host.clock };
  await withServer(settings, flags.port ?? 0, async (address) => {
    const interrupted = once(cli.interruption(), 'abort');
    await cli.print([address]);
    const mode = readOnly
      ? 'It is read-only; --allow-writes allows changes.'
      : 'Writes are allowed, and logged here.';
    cli.note(`Open this address, which holds the token. ${mode} Press Ctrl+C to stop.`);
    await interrupted;
  });
}

/** The vhost and the broker's host, without the account. */
function titleOf(url: string, vhost: string | undefined): string {
  if (!URL.canParse(url)) return vhost ?? 'RabbitMQ';
  const { hostname, pathname } = new URL(url);
  return `${vhost ?? (decodeURIComponent(pathname.slice(1)) || '/')} on ${hostname}`;
}
