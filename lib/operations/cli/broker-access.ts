import { AsyncLocalStorage } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import { createSecureContext, type ConnectionOptions as TlsOptions } from 'node:tls';
import { type Command, Option } from 'commander';
import { ignore } from '../../primitives/waiting.js';
import { errorText } from '../../primitives/logging/text.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Runtime } from '../../runtime/runtime.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import { EXIT, UsageError } from './exit.js';
import { type RedactFlags, redactOptions } from './redact-option.js';
import { clearProgress, note } from './terminal.js';

export interface BrokerFlags {
  url?: string;
  /** Replaces the vhost of `url`. */
  vhost?: string;
  ca?: string;
  cert?: string;
  key?: string;
  externalAuth?: boolean;
}

const PASSPHRASE_VARIABLE = 'WARREN_KEY_PASSPHRASE';

export const connectionOption = (flags: string, description: string): Option =>
  new Option(flags, description).helpGroup('Connection:');

/** `--url` has no default, so that nothing reaches a broker that was not named. */
export function addBrokerOptions(command: Command): Command {
  const option = (flags: string, description: string, variable: string): Option =>
    connectionOption(flags, description).env(variable);
  return command
    .addOption(option('--url <url>', 'the broker, as amqp://user:password@host:port/vhost', 'RABBITMQ_URL'))
    .addOption(option('--ca <file>', 'the certificate authority to trust, as PEM', 'WARREN_CA'))
    .addOption(option('--cert <file>', 'a client certificate, as PEM', 'WARREN_CERT'))
    .addOption(option('--key <file>', "the certificate's key (default: in the --cert file)", 'WARREN_KEY'))
    .addOption(connectionOption('--external-auth', 'log in with the client certificate, not a password'));
}

export function requireUrl(url: string | undefined): string {
  if (url?.trim()) return url;
  throw new UsageError('no broker is named; give --url, or set RABBITMQ_URL');
}

/** Reads the certificate files, and checks that they fit together before any connection is tried. */
export function tlsOptions({ ca, cert, key = cert, externalAuth }: BrokerFlags): TlsOptions | undefined {
  if (!cert && (key || externalAuth))
    throw new UsageError(`${key ? '--key' : '--external-auth'} needs --cert`);
  if (!ca && !cert) return undefined;
  try {
    const read = (path: string | undefined): Buffer | undefined => (path ? readFileSync(path) : undefined);
    const tls = {
      ca: read(ca),
      cert: read(cert),
      key: read(key),
      passphrase: process.env[PASSPHRASE_VARIABLE],
    };
    createSecureContext(tls);
    return tls;
  } catch (error) {
    const needs = `--ca, --cert and --key take PEM files, and an encrypted key needs ${PASSPHRASE_VARIABLE}`;
    throw new UsageError(`cannot use the certificate files: ${errorText(error)}; ${needs}`);
  }
}

/**
 * Connects for the length of `work`. Someone is waiting, so it tries each host once. It reconnects later only
 * with `recovery`, which suits a server.
 */
export async function withBroker<T>(
  flags: BrokerFlags & RedactFlags & { managementUrl?: string },
  work: (host: ExtensionHost) => Promise<T>,
  { recovery = false }: { recovery?: boolean } = {},
): Promise<T> {
  const url = requireUrl(flags.url);
  // With plain AMQP, the certificates may still be meant for the management API.
  const isForApiOnly = /^amqp:/i.test(url) && /^https:/i.test(flags.managementUrl ?? '');
  const options = {
    url,
    vhost: flags.vhost,
    tls: isForApiOnly ? undefined : tlsOptions(flags),
    credentials: flags.externalAuth ? 'external' : undefined,
    serviceName: 'warren',
    redact: await redactOptions(flags),
    recovery,
    shutdownTimeoutMs: 0,
  };
  const silent = { log: ignore, warn: ignore, error: ignore };
  const runtime = new Runtime(DEFAULT_CONNECTION, options, new AsyncLocalStorage(), silent);
  if (runtime.problems.length > 0) throw new UsageError(runtime.problems.join('; '));
  try {
    await new Promise<void>((resolve, reject) => {
      runtime.monitor.notices$.subscribe((notice) => notice.type === 'recovering' && reject(notice.error));
      runtime.connect().then(resolve, reject);
    });
    return await work(runtime);
  } finally {
    clearProgress();
    await runtime.close();
  }
}

/** The first signal lets the work end in order. A second one ends the process, which loses nothing either. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  const interrupt = (): void => {
    if (controller.signal.aborted) process.exit(EXIT.interrupted);
    note('Stopping, and putting the rest back in order. Interrupt again to stop at once.');
    controller.abort();
  };
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt);
  return controller.signal;
}
