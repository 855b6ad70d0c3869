import { AsyncLocalStorage } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import { type ConnectionOptions as TlsOptions, createSecureContext } from 'node:tls';
import { type Command, Option } from 'commander';
import { parseEndpoints } from '../../broker/connection/endpoints.js';
import type { PolicySource } from '../../poison/queue-limits.js';
import { errorText, ignore } from '../../primitives/errors.js';
import type { RedactOptions, SecretField } from '../../primitives/logging/redactor.js';
import { secretFields } from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Runtime } from '../../runtime/runtime.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import { type AppQueue, appQueues } from '../status/app-queues.js';
import { ManagementApi } from '../status/management-api.js';
import type { LoadOptions } from './app-loader.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';
import { nonEmpty, repeated, VariableOption } from './option-values.js';

export interface BrokerFlags {
  url?: string;
  /** Replaces the vhost of `url`. */
  vhost?: string;
  ca?: string;
  cert?: string;
  key?: string;
  externalAuth?: boolean;
  managementUrl?: string;
}

const PASSPHRASE_VARIABLE = 'WARREN_KEY_PASSPHRASE';

/** Gives a function that adds an option to the command, in the help's group for the connection. */
function connectionOptionsOf(command: Command): (flags: string, text: string, variable?: string) => Option {
  return (flags, text, variable) => {
    const option = variable ? new VariableOption(flags, text, variable) : new Option(flags, text);
    command.addOption(option.helpGroup('Connection:'));
    return option;
  };
}

/** `--url` has no default, so that nothing reaches a broker that was not named. */
export function addBrokerOptions(command: Command): Command {
  const add = connectionOptionsOf(command);
  add('--url <url>', 'the broker, as amqp://user:password@host:port/vhost', 'RABBITMQ_URL');
  add('--ca <file>', 'the certificate authority to trust, as PEM', 'WARREN_CA');
  add('--cert <file>', 'a client certificate, as PEM', 'WARREN_CERT');
  add('--key <file>', "the certificate's key (default: in the --cert file)", 'WARREN_KEY');
  add('--external-auth', 'log in with the client certificate, not a password');
  return command;
}

export function requireUrl(url: string | undefined): string {
  if (url?.trim()) return url;
  throw new UsageError('no broker is named; give --url, or set RABBITMQ_URL');
}

/** Reads the certificate files, and checks that they fit together before any connection is tried. */
function tlsOptions(cli: Invocation, flags: BrokerFlags): TlsOptions | undefined {
  const { ca, cert, key = cert, externalAuth } = flags;
  if (!cert && (key || externalAuth))
    throw new UsageError(`${key ? '--key' : '--external-auth'} needs --cert`);
  if (!ca && !cert) return undefined;
  try {
    const read = (path: string | undefined): Buffer | undefined => (path ? readFileSync(path) : undefined);
    const passphrase = cli.shell.env[PASSPHRASE_VARIABLE];
    const tls = { ca: read(ca), cert: read(cert), key: read(key), passphrase };
    createSecureContext(tls);
    return tls;
  } catch (error) {
    const needs = `--ca, --cert and --key take PEM files, and an encrypted key needs ${PASSPHRASE_VARIABLE}`;
    throw new UsageError(`cannot use the certificate files: ${errorText(error)}; ${needs}`);
  }
}

/**
 * Connects for the length of `work`. Someone is waiting, so each host is tried once. A lost connection is
 * opened again only with `recovery`, which suits a server.
 */
export async function withBroker<T>(
  cli: Invocation,
  flags: QueueSourceFlags,
  work: (host: ExtensionHost) => Promise<T>,
  { recovery = false }: { recovery?: boolean } = {},
): Promise<T> {
  const url = requireUrl(flags.url);
  // With plain AMQP, the certificates may still be meant for the management API.
  const isForApiOnly = /^amqp:/i.test(url) && /^https:/i.test(flags.managementUrl ?? '');
  const options = {
    url,
    vhost: flags.vhost,
    tls: isForApiOnly ? undefined : tlsOptions(cli, flags),
    credentials: flags.externalAuth ? 'external' : undefined,
    serviceName: 'warren',
    redact: await redactOptions(cli, flags),
    recovery,
    shutdownTimeoutMs: 0,
  };
  const runtime = runtimeOf(cli, options);
  if (runtime.problems.length > 0) throw new UsageError(runtime.problems.join('; '));
  try {
    await new Promise<void>((resolve, reject) => {
      runtime.monitor.notices$.subscribe((notice) => notice.type === 'recovering' && reject(notice.error));
      runtime.connect().then(resolve, reject);
    });
    runtime.poison.policies = policySource(cli, flags);
    return await work(runtime);
  } finally {
    cli.clearProgress();
    await runtime.close();
  }
}

/** A connection that is never opened, for work that needs only its log and its clock. */
export async function withoutBroker(
  cli: Invocation,
  flags: RedactFlags,
  work: (host: ExtensionHost) => Promise<void>,
): Promise<void> {
  const runtime = runtimeOf(cli, { redact: await redactOptions(cli, flags), shutdownTimeoutMs: 0 });
  await work(runtime).finally(() => runtime.close());
}

function runtimeOf({ shell: { transport, clock } }: Invocation, options: object): Runtime {
  const silent = { log: ignore, warn: ignore, error: ignore };
  return new Runtime(DEFAULT_CONNECTION, options, new AsyncLocalStorage(), silent, { transport, clock });
}

export const namesManagementApi = (flags: BrokerFlags): boolean => Boolean(flags.managementUrl?.trim());

/** The account is that of `--management-url`, or else that of `--url`. No error quotes a URL, which holds a password. */
export function managementApi(cli: Invocation, flags: BrokerFlags): ManagementApi {
  const text = flags.managementUrl?.trim();
  if (!text)
    throw new UsageError('no management API is named; give --management-url, or set RABBITMQ_MANAGEMENT_URL');
  const url = /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  // A raw / ? or # in a password ends the authority early, and its start would be taken for the host.
  if (!url || (url.pathname + url.search + url.hash).includes('@'))
    throw new UsageError(
      '--management-url must be an http:// or https:// URL, with reserved characters percent-encoded',
    );

  const problems: string[] = [];
  const [broker] = flags.url?.trim() ? parseEndpoints({ url: flags.url }, false, problems) : [];
  if (problems.length > 0) throw new UsageError(problems.join('; '));
  const account = url.username === '' ? broker : accountOf(url);
  if (!account)
    throw new UsageError('the management API needs an account; put it in --management-url, or give --url');
  const { username, password } = account;
  const vhost = flags.vhost ?? broker?.vhost ?? '/';
  const address = { url: url.origin + url.pathname, vhost, username, password, tls: tlsOptions(cli, flags) };
  return new ManagementApi(address, cli.shell.clock);
}

/** Lets a replay ask the management API for the work queue's length limits, if the command names one. */
function policySource(cli: Invocation, flags: BrokerFlags): PolicySource | undefined {
  if (!namesManagementApi(flags)) return undefined;
  return async (queue) => {
    try {
      return await managementApi(cli, flags).policyOf(queue);
    } catch (error) {
      cli.note(`The policies of "${queue}" are not known: ${errorText(error)}.`);
      return undefined;
    }
  };
}

function accountOf({ username, password }: URL): { username: string; password: string } {
  try {
    return { username: decodeURIComponent(username), password: decodeURIComponent(password) };
  } catch {
    throw new UsageError('--management-url has a % that starts no escape; write it as %25');
  }
}

// AMQP cannot list queues, so a command learns their names from the management API or from an app.

export type QueueSourceFlags = BrokerFlags & RedactFlags;

/** At least one of the two is set. */
interface QueueSource {
  readonly api: ManagementApi | undefined;
  readonly queues: readonly AppQueue[] | undefined;
}

export function addManagementOption(command: Command): Command {
  connectionOptionsOf(command)(
    '--management-url <url>',
    'the management API, as https://[user:password@]host:15671',
    'RABBITMQ_MANAGEMENT_URL',
  );
  return command;
}

/** The options that name the broker, its management API and an app. */
export function addQueueSourceOptions(command: Command): Command {
  const add = connectionOptionsOf(addManagementOption(addBrokerOptions(command)));
  add('--vhost <name>', "the vhost (default: that of --url, or else '/')").argParser(nonEmpty);
  command.addOption(appOption('--app <file>', "take the queues from an app's compiled root module"));
  return addAppOptions(command);
}

/** Checks the command line before it loads the app, which is slow. */
export async function queueSource(cli: Invocation, flags: QueueSourceFlags): Promise<QueueSource> {
  const api = namesManagementApi(flags) ? managementApi(cli, flags) : undefined;
  if (!api && flags.app === undefined) {
    const ways = 'give --management-url (or set RABBITMQ_MANAGEMENT_URL), or name an app with --app';
    throw new UsageError(`AMQP cannot list queues; ${ways}`);
  }
  if (!api) requireUrl(flags.url);
  const app = flags.app === undefined ? undefined : await loadConnection(cli, flags.app, flags);
  return { api, queues: app && appQueues(app.queues) };
}

export interface AppFlags extends LoadOptions {
  connection?: string;
}

const appOption = (flags: string, description: string): Option =>
  new Option(flags, description).helpGroup('Reading an app:');

/** The options that say how to read an app. The command itself names the file. */
export function addAppOptions(command: Command): Command {
  const descriptions = {
    '--connection <name>': "which of the app's connections (default: the default one)",
    '--export <name>': 'which export is the root module (default: the only one, or AppModule)',
    '--run-factories': "run the app's factory providers too, to find the handlers on what they return",
  };
  for (const [flags, description] of Object.entries(descriptions))
    command.addOption(appOption(flags, description));
  return command;
}

const loaded = new WeakMap<Invocation, Promise<ExtensionHost>>();

/** One connection of an app that is planned and not started. A command reads one app, and reads it once. */
export function loadConnection(cli: Invocation, file: string, flags: AppFlags): Promise<ExtensionHost> {
  const host = loaded.get(cli) ?? planConnection(cli, file, flags);
  loaded.set(cli, host);
  return host;
}

async function planConnection(cli: Invocation, file: string, flags: AppFlags): Promise<ExtensionHost> {
  // Only the commands that read an app need Nest.
  const { planApp } = await import('./app-loader.js');
  const { runtimes } = await planApp(cli, file, flags);
  const [only, ...others] = runtimes.values();
  if (!only) throw new CommandError('the app has no RabbitModule.forRoot');
  const chosen = runtimes.get(flags.connection ?? (others.length === 0 ? only.name : DEFAULT_CONNECTION));
  const known = `the app's connections are: ${[...runtimes.keys()].join(', ')}; choose with --connection`;
  if (!chosen) throw new UsageError(known);
  if (flags.connection === undefined && others.length > 0)
    cli.note(`This is the default connection only; ${known}.`);
  return chosen;
}

export interface RedactFlags extends AppFlags {
  redact?: string[];
  app?: string;
}

const VARIABLE = 'WARREN_REDACT';

export function addRedactOption(command: Command): Command {
  const description = `mask these fields too, as in iban,/^x-secret/; may be repeated (env: ${VARIABLE})`;
  return command.option('--redact <fields>', description, repeated(nonEmpty));
}

/** The fields of `--redact`, of the variable and of the app add up, so that giving one never unmasks the others. */
export async function redactOptions(cli: Invocation, flags: RedactFlags): Promise<RedactOptions> {
  const problems: string[] = [];
  const read = (list: string, source: string): SecretField[] => secretFields(list, source, problems) ?? [];
  const given = (flags.redact ?? []).flatMap((list) => read(list, '--redact'));
  const inherited = read(cli.shell.env[VARIABLE] ?? '', VARIABLE);
  if (problems.length > 0) throw new UsageError(problems.join('; '));
  const app = flags.app === undefined ? undefined : await loadConnection(cli, flags.app, flags);
  return { fields: [...given, ...inherited, ...(app?.settings.redact.fields ?? [])] };
}
