import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { errorText, hasCode } from '../../primitives/errors.js';
import { addDashboardCommand } from './dashboard-command.js';
import { addDbCommands, addOutboxCommands } from './database-commands.js';
import { addFindCommand } from './find-command.js';
import { CommandError, EXIT, Invocation, type Shell } from './invocation.js';
import { readVariables } from './option-values.js';
import { addPauseCommands } from './pause-commands.js';
import { addPoisonCommands } from './poison-commands.js';
import { addSagaCommands } from './saga-commands.js';
import { addStatusCommand } from './status-command.js';
import { addTopologyCommand } from './topology-command.js';

const EXIT_CODES = `
Exit codes:
  0    done
  1    failed, find has no match, or no message has an --id that was given
  2    the command line is wrong
  3    topology --check found a conflict
  4    status found something that needs a person, or a consumer ignores a pause
  130  interrupted`;

/** Runs the command with these arguments, and resolves with its exit code. */
export async function runWarren(args: readonly string[], shell: Shell): Promise<number> {
  const cli = new Invocation(shell);
  const { version } = createRequire(import.meta.url)('nestjs-warren/package.json') as { version: string };
  const program = new Command('warren')
    .description('Look after the queues, the parked messages and the topology of a nestjs-warren app.')
    .version(version)
    .configureOutput({
      writeOut: (text) => shell.stdout.write(text),
      writeErr: (text) => shell.stderr.write(text),
    })
    .hook('preAction', (_, command) => readVariables(command, shell.env))
    .exitOverride()
    .showHelpAfterError('(add --help for the usage)')
    .addHelpText('after', EXIT_CODES);
  addStatusCommand(cli, program);
  addFindCommand(cli, program);
  addPauseCommands(cli, program);
  addPoisonCommands(cli, program);
  addDashboardCommand(cli, program);
  addTopologyCommand(cli, program);
  addOutboxCommands(cli, program);
  addSagaCommands(cli, program);
  addDbCommands(cli, program);
  try {
    await program.parseAsync(args, { from: 'user' });
    return EXIT.ok;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
    // Whoever closed the pipe, as `head` does, has seen enough.
    if ((error as NodeJS.ErrnoException | undefined)?.code === 'EPIPE') return EXIT.failed;
    // Only a list of configuration problems has line breaks of our own making.
    const text = `error: ${errorText(error)}`;
    cli.note(...(hasCode(error, 'CONFIG') ? text.split('\n') : [text]));
    if (error instanceof CommandError) return error.exitCode;
    return hasCode(error, 'ABORTED') ? EXIT.interrupted : EXIT.failed;
  }
}
