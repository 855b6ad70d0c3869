import type { Command } from 'commander';
import { type AppQueue, appQueues } from '../status/app-status.js';
import type { ManagementApi } from '../status/management-api.js';
import { addAppOptions, appOption, loadConnection } from './app-access.js';
import { addBrokerOptions, requireUrl } from './broker-access.js';
import { UsageError } from './exit.js';
import {
  addManagementOptions,
  managementApi,
  type ManagementFlags,
  namesManagementApi,
} from './management-access.js';
import type { RedactFlags } from './redact-option.js';

// AMQP cannot list queues, so a command learns their names from the management API or from an app.

export type QueueSourceFlags = ManagementFlags & RedactFlags;

/** At least one of the two is set. */
export interface QueueSource {
  readonly api: ManagementApi | undefined;
  readonly queues: readonly AppQueue[] | undefined;
}

/** The options that name the broker, its management API and an app. */
export function addQueueSourceOptions(command: Command): Command {
  addBrokerOptions(command);
  addManagementOptions(command);
  command.addOption(appOption('--app <file>', "take the queues from an app's compiled root module"));
  return addAppOptions(command);
}

/** Checks the command line before it loads the app, which is slow. */
export async function queueSource(flags: QueueSourceFlags): Promise<QueueSource> {
  const api = namesManagementApi(flags) ? managementApi(flags) : undefined;
  if (!api && flags.app === undefined) {
    const ways = 'give --management-url (or set RABBITMQ_MANAGEMENT_URL), or name an app with --app';
    throw new UsageError(`AMQP cannot list queues; ${ways}`);
  }
  if (!api) requireUrl(flags.url);
  const app = flags.app === undefined ? undefined : await loadConnection(flags.app, flags);
  return { api, queues: app && appQueues(app.queues) };
}
