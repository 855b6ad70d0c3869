import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Command } from 'commander';
import { Log } from '../../primitives/logging/log.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { type ApiSettings, DashboardApi } from '../dashboard/dashboard-api.js';
import { HttpError, isPageFile, sendFailure, sendPageFile } from '../dashboard/http.js';
import { AppStatus } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import {
  addQueueSourceOptions,
  addRedactOption,
  queueSource,
  type QueueSourceFlags,
  requireUrl,
  withBroker,
} from './access.js';
import { CommandError, type Invocation } from './invocation.js';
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
    await withServer(settings, flags.port ?? 0, async (address) => {
      const interrupted = once(cli.interruption(), 'abort');
      await cli.print([address]);
      const mode = readOnly
        ? 'It is read-only; --allow-writes allows replay, edit and delete.'
        : 'Writes are allowed, and logged here.';
      cli.note(`Open this address, which holds the token. ${mode} Press Ctrl+C to stop.`);
      await interrupted;
    });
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

const LOOPBACK = '127.0.0.1';
/** Any port will do, since an SSH tunnel may change it. Another name would be a site that resolves to loopback. */
const LOOPBACK_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i;

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Serves the dashboard on loopback, behind a random token, for the length of `work`. Port 0 takes any free port. */
async function withServer(
  settings: ApiSettings,
  port: number,
  work: (url: string) => Promise<void>,
): Promise<void> {
  const api = new DashboardApi(settings);
  const token = randomBytes(24).toString('base64url');

  const answer = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const { headers, method, url = '', socket } = request;
    if (!LOOPBACK_HOST.test(headers.host ?? ''))
      throw new HttpError(403, 'WRONG_HOST', `Open the dashboard as ${LOOPBACK} or localhost`);
    const path = url.split('?', 1)[0]?.slice(1) ?? '';
    if (method === 'GET' && isPageFile(path)) return sendPageFile(request, response, path);
    if (!path.startsWith('api/')) throw new HttpError(404, 'NOT_FOUND', 'There is no such page');
    if (!timingSafeEqual(digest(headers.authorization ?? ''), digest(`Bearer ${token}`)))
      throw new HttpError(401, 'UNAUTHORIZED', 'Give the token that warren dashboard printed');
    const name = path.slice('api/'.length);
    return api.handle({ name, request, response, by: String(socket.remoteAddress) });
  };

  const server = createServer((request, response) => {
    answer(request, response).catch((error: unknown) => sendFailure(response, error));
  });
  await once(server.listen(port, LOOPBACK), 'listening').catch(explainPort);
  try {
    // The token is in the fragment, which a browser sends to no server.
    await work(`http://${LOOPBACK}:${(server.address() as AddressInfo).port}/#token=${token}`);
  } finally {
    server.close();
    await api.close();
    server.closeAllConnections();
  }
}
