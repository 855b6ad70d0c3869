import { hostname } from 'node:os';
import type { Command } from 'commander';
import { deferredQueueOwner } from '../../broker/topology/side-queues.js';
import { pauseAuthor, pauseReason } from '../../consuming/consumers.js';
import { canHaveSwitch, describePause } from '../../consuming/subscriptions/stored-pauses.js';
import { declaredArguments } from '../../poison/queue-limits.js';
import { errorText } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { countQueue } from '../status/app-status.js';
import { MAY_BE_FINISHING, PAUSE_IGNORED_REMEDY } from '../status/findings.js';
import {
  addBrokerOptions,
  addManagementOption,
  type BrokerFlags,
  managementApi,
  namesManagementApi,
  withBroker,
} from './access.js';
import { CommandError, counted, EXIT, type Invocation, UsageError } from './invocation.js';
import { nonEmpty, parsedBy } from './option-values.js';

interface Flags extends BrokerFlags {
  reason?: string;
  by?: string;
  wait: boolean;
}

/** Twice the time that an instance may take. */
const WAIT_MS = 10_000;
const LOOK_MS = 200;

const STREAM_UNCOUNTED =
  "AMQP does not count a stream's consumers, so it is not known whether they have stopped. The management API counts them.";

const EXAMPLES = `
Examples:
  warren pause charges --reason "the provider double-charges"
  warren resume charges`;

export function addPauseCommands(cli: Invocation, program: Command): void {
  const pauseCommand = program
    .command('pause')
    .description('stop every instance from taking messages from a queue, until it is resumed')
    .argument('<queue>', 'the work queue', nonEmpty)
    .option('--reason <text>', 'why, for status and the dashboard', parsedBy(pauseReason))
    .option('--by <name>', 'who (default: your user and host)', parsedBy(pauseAuthor))
    .option('--no-wait', 'do not wait for the consumers to stop');
  addManagementOption(addBrokerOptions(pauseCommand))
    .addHelpText('after', EXAMPLES)
    .action(pause.bind(undefined, cli));
  const resumeCommand = program
    .command('resume')
    .description('end the pause of a queue')
    .argument('<queue>', 'the work queue', nonEmpty);
  addBrokerOptions(resumeCommand).action(resume.bind(undefined, cli));
}

function pause(cli: Invocation, queue: string, flags: Flags): Promise<void> {
  const { USER, USERNAME } = cli.shell.env;
  const { reason, by = `${USER ?? USERNAME ?? 'warren'} on ${hostname()}` } = flags;
  const owner = deferredQueueOwner(queue);
  return withQueue(cli, queue, flags, async (host) => {
    if (owner !== undefined && (await countQueue(host, owner)) !== 'missing')
      throw new UsageError(`"${queue}" follows the pause of its work queue; pause "${owner}"`);
    const { pause: stored, isNew, noteError } = await host.pauses.pause(queue, { by, reason });
    await cli.print([
      `${describePause(queue, stored)}.${isNew ? '' : ' It was paused already, so that pause stands and yours is not stored.'}`,
    ]);
    if (noteError !== undefined) cli.note(`Instances cannot show who and why: ${errorText(noteError)}.`);
    if (!flags.wait) return;
    const left = await consumersLeft(host, queue);
    if (left === 0 && (await declaredArguments(queue, host.topology))?.['x-queue-type'] === 'stream')
      return cli.print([STREAM_UNCOUNTED]);
    if (left === 0)
      return cli.print(['It has no consumer now. Handlers that were running go on to their end.']);
    const attached = await attachedTo(cli, queue, flags);
    if (attached === 0) return cli.print(['It has no consumer now, but some handlers are still running.']);
    const problem = `the pause is stored, but "${queue}" still has ${counted(attached ?? left, 'consumer')}`;
    const doubt = attached === undefined ? ` ${MAY_BE_FINISHING}` : '';
    throw new CommandError(`${problem}.${doubt} ${PAUSE_IGNORED_REMEDY}`, EXIT.attention);
  });
}

/** How many consumers the queue can still deliver to, if a management API is named and tells. */
async function attachedTo(cli: Invocation, queue: string, flags: Flags): Promise<number | undefined> {
  if (!namesManagementApi(flags)) return undefined;
  try {
    const api = managementApi(cli, flags);
    const [pauses, attached] = await Promise.all([api.pauses(), api.consumers()]);
    // The API of another broker would list no consumer either.
    return pauses?.has(queue) ? attached?.filter((consumer) => consumer.queue === queue).length : undefined;
  } catch (error) {
    cli.note(`The consumers of "${queue}" could not be listed: ${errorText(error)}.`);
    return undefined;
  }
}

function resume(cli: Invocation, queue: string, flags: Flags): Promise<void> {
  return withQueue(cli, queue, flags, async (host) => {
    const wasPaused = await host.pauses.resume(queue);
    const result = wasPaused ? 'is resumed. Its consumers start within five seconds' : 'was not paused';
    await cli.print([`The queue "${queue}" ${result}.`]);
  });
}

/** A mistyped name must not look like a pause that worked. */
async function withQueue(
  cli: Invocation,
  queue: string,
  flags: Flags,
  work: (host: ExtensionHost) => Promise<void>,
): Promise<void> {
  if (!canHaveSwitch(queue))
    throw new UsageError('a queue whose name begins with "amq." or has over 242 bytes cannot be paused');
  await withBroker(cli, flags, async (host) => {
    if ((await countQueue(host, queue)) === 'missing')
      throw new CommandError(`there is no queue "${queue}"; check the name and the vhost`);
    await work(host);
  });
}

async function consumersLeft({ topology, clock }: ExtensionHost, queue: string): Promise<number> {
  for (const giveUpAt = clock.elapsed() + WAIT_MS; ; await clock.sleep(LOOK_MS)) {
    const { consumerCount } = await topology.checkQueue(queue);
    if (consumerCount === 0 || clock.elapsed() >= giveUpAt) return consumerCount;
  }
}
