import { once } from 'node:events';
import type { Command } from 'commander';
import type { Invocation } from './invocation.js';
import { Log } from '../../primitives/logging/log.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { serveDashboard } from '../dashboard/standalone-server.js';
import { AppStatus } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import { addRedactOption } from './app-access.js';
import {
  addQueueSourceOptions,
  queueSource,
  type QueueSourceFlags,
  requireUrl,
  withBroker,
} from './broker-access.js';
import { CommandError } from './exit.js';
import { portNumber } from './option-values.js';

interface Flags extends QueueSourceFlags {
  port?: number;
  allowWrites?: boolean;
}

const EXAMPLES = `
Examples:
  warren dashboard --management-url https://rabbit.example.com:15671
  warren dashboard --app dist/app.module.js --allow-writes`;

export function addDashboardCommand(cli: Invocation, program: Command): void {
  const command = program
    .command('dashboard')
    .description('serve the dashboard on this machine, behind a token that it prints')
    .option('--port <port>', 'the port on 127.0.0.1 (default: any free one)', portNumber)
    .option('--allow-writes', 'allow replay, edit and delete');
  addRedactOption(addQueueSourceOptions(command))
    .addHelpText('after', EXAMPLES)
    .action(dashboard.bind(undefined, cli));
}

async function dashboard(cli: Invocation, flags: Flags): Promise<void> {
  const url = requireUrl(flags.url);
  const { api, queues } = await queueSource(cli, flags);
  const stamped = (line: string): void =>
    cli.note(`${new Date(cli.shell.clock.now()).toISOString()} ${line}`);
  const readOnly = !flags.allowWrites;

  const serve = async (host: ExtensionHost): Promise<void> => {
    const status = api ? new ManagementStatus(api, queues) : new AppStatus(host, queues);
    // A wrong address or account is reported here, and not on a page that someone may open later.
    await status.read();
    const log = new Log({ log: stamped, warn: stamped, error: stamped }, host.log.redactor);
    const connections = [{ host, status, queues }];
    const settings = { title: titleOf(url, flags.vhost), readOnly, log, connections, clock: host.clock };
    const server = await serveDashboard(settings, flags.port ?? 0).catch(explainPort);
    const interrupted = once(cli.interruption(), 'abort');
    try {
      await cli.print([server.url]);
      const mode = readOnly
        ? 'It is read-only; --allow-writes allows replay, edit and delete.'
        : 'Writes are allowed, and logged here.';
      cli.note(`Open this address, which holds the token. ${mode} Press Ctrl+C to stop.`);
      await interrupted;
    } finally {
      await server.close();
    }
  };
  await withBroker(cli, flags, serve, { recovery: true });
}

/** The vhost and the broker's host, without the account. */
function titleOf(url: string, vhost: string | undefined): string {
  if (!URL.canParse(url)) return vhost ?? 'RabbitMQ';
  const { hostname, pathname } = new URL(url);
  return `${vhost ?? (decodeURIComponent(pathname.slice(1)) || '/')} on ${hostname}`;
}

function explainPort(error: NodeJS.ErrnoException): never {
  if (error.code !== 'EADDRINUSE' && error.code !== 'EACCES') throw error;
  throw new CommandError(`cannot use the port (${error.code}); choose another --port, or leave it out`);
}
