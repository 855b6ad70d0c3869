import { type Command, Option } from 'commander';
import type { RedactOptions, SecretField } from '../../primitives/logging/redactor.js';
import { secretFields } from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import type { LoadOptions } from './app-loader.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';
import { nonEmpty, repeated } from './option-values.js';

export interface AppFlags extends LoadOptions {
  connection?: string;
}

export const appOption = (flags: string, description: string): Option =>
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
