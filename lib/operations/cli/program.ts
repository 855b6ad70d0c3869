import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { hasCode } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { addDashboardCommand } from './dashboard-command.js';
import { addDbCommands, addOutboxCommands } from './database-commands.js';
import { CommandError, EXIT } from './exit.js';
import { addPoisonCommands } from './poison-commands.js';
import { addStatusCommand } from './status-command.js';
import { note } from './terminal.js';
import { addTopologyCommand } from './topology-command.js';

const EXIT_CODES = `
Exit codes:
  0    done
  1    failed, or no message has an --id that was given
  2    the command line is wrong
  3    topology --check found a conflict
  4    status found something that needs a person
  130  interrupted`;

/** Resolves with the exit code. */
export async function runProgram(argv: readonly string[]): Promise<number> {
  const { version } = createRequire(import.meta.url)('nestjs-warren/package.json') as { version: string };
  const program = new Command('warren')
    .description('Look after the queues, the parked messages and the topology of a nestjs-warren app.')
    .version(version)
    .exitOverride()
    .showHelpAfterError('(add --help for the usage)')
    .addHelpText('after', EXIT_CODES);
  addStatusCommand(program);
  addPoisonCommands(program);
  addDashboardCommand(program);
  addTopologyCommand(program);
  addOutboxCommands(program);
  addDbCommands(program);
  try {
    await program.parseAsync(argv);
    return EXIT.ok;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
    // Whoever closed the pipe, as `head` does, has seen enough.
    if ((error as NodeJS.ErrnoException | undefined)?.code === 'EPIPE') return EXIT.failed;
    // Only a list of configuration problems has line breaks of our own making.
    const text = `error: ${errorText(error)}`;
    note(...(hasCode(error, 'CONFIG') ? text.split('\n') : [text]));
    if (error instanceof CommandError) return error.exitCode;
    return hasCode(error, 'ABORTED') ? EXIT.interrupted : EXIT.failed;
  }
}
