import type { Command } from 'commander';
import type { RedactOptions } from '../../primitives/logging/redactor.js';
import type { SecretField } from '../../primitives/logging/secret-names.js';
import { secretFields } from '../../messages/options/redact-parser.js';
import { type AppFlags, loadConnection } from './app-access.js';
import { UsageError } from './exit.js';
import { nonEmpty, repeated } from './option-values.js';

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
export async function redactOptions(flags: RedactFlags): Promise<RedactOptions> {
  const problems: string[] = [];
  const read = (list: string, source: string): SecretField[] => secretFields(list, source, problems) ?? [];
  const given = (flags.redact ?? []).flatMap((list) => read(list, '--redact'));
  const inherited = read(process.env[VARIABLE] ?? '', VARIABLE);
  if (problems.length > 0) throw new UsageError(problems.join('; '));
  const app = flags.app === undefined ? undefined : await loadConnection(flags.app, flags);
  return { fields: [...given, ...inherited, ...(app?.settings.redact.fields ?? [])] };
}
