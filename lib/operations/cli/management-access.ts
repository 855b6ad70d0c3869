import type { Command } from 'commander';
import { parseEndpoints } from '../../broker/connection/endpoints.js';
import { ManagementApi } from '../status/management-api.js';
import { errorText } from '../../primitives/logging/text.js';
import type { PolicySource } from '../../poison/length-limits.js';
import { type BrokerFlags, connectionOption, tlsOptions } from './broker-access.js';
import { UsageError } from './exit.js';
import { nonEmpty } from './option-values.js';
import { note } from './terminal.js';

export interface ManagementFlags extends BrokerFlags {
  managementUrl?: string;
}

export function addManagementOptions(command: Command): Command {
  const url = connectionOption(
    '--management-url <url>',
    'the management API, as https://[user:password@]host:15671',
  );
  const vhost = connectionOption('--vhost <name>', "the vhost (default: that of --url, or else '/')");
  return command.addOption(url.env('RABBITMQ_MANAGEMENT_URL')).addOption(vhost.argParser(nonEmpty));
}

export const namesManagementApi = (flags: ManagementFlags): boolean => Boolean(flags.managementUrl?.trim());

/** The account is that of `--management-url`, or else that of `--url`. No error quotes a URL, which holds a password. */
export function managementApi(flags: ManagementFlags): ManagementApi {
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
  return new ManagementApi({
    url: url.origin + url.pathname,
    vhost: flags.vhost ?? broker?.vhost ?? '/',
    username: account.username,
    password: account.password,
    tls: tlsOptions(flags),
  });
}

/** Lets a replay ask the management API for the work queue's length limits, if the command names one. */
export function policySource(flags: ManagementFlags): PolicySource | undefined {
  if (!namesManagementApi(flags)) return undefined;
  return async (queue) => {
    try {
      return await managementApi(flags).policyOf(queue);
    } catch (error) {
      note(`The policies of "${queue}" are not known: ${errorText(error)}.`);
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
