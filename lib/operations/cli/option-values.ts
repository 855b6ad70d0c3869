import { type Command, InvalidArgumentError, Option } from 'commander';
import type { OptionParser } from '../../primitives/option-parser.js';

export const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const ZONED_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d))?$/i;

/** An option that an environment variable can give too. Commander's own `env` reads only the process's variables. */
export class VariableOption extends Option {
  constructor(
    flags: string,
    description: string,
    readonly variable: string,
  ) {
    super(flags, `${description} (env: ${variable})`);
  }
}

/** Gives each `VariableOption` that the command line leaves out the value of its variable. */
export function readVariables(command: Command, env: NodeJS.ProcessEnv): void {
  for (const option of command.options) {
    const name = option.attributeName();
    if (option instanceof VariableOption && command.getOptionValue(name) === undefined)
      command.setOptionValue(name, env[option.variable]);
  }
}

export function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Give a whole number of at least 1.');
}

export const wholeNumberOrZero = (text: string): number => (text === '0' ? 0 : wholeNumber(text));

export function portNumber(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('Give a port from 0 to 65535.');
}

export function rate(text: string): number {
  if (/^\d*\.?\d+$/.test(text) && Number(text) >= 0.01) return Number(text);
  throw new InvalidArgumentError('Give a number of messages a second, such as 50 or 0.5, and at least 0.01.');
}

export function nonEmpty(text: string): string {
  if (text !== '') return text;
  throw new InvalidArgumentError('It is empty.');
}

/** Reads a value with the parser that the library has for it. */
export function parsedBy<T>(parser: OptionParser<T>): (text: string) => T {
  return (text) => {
    const problems: string[] = [];
    const value = parser(text, 'It', problems);
    if (value === undefined) throw new InvalidArgumentError(`${problems.join('; ')}.`);
    return value;
  };
}

/** For an option or an argument that may be given several times. */
export function repeated(parse: (text: string) => string): (text: string, earlier?: string[]) => string[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

export function headerPairs(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('Give a name and a value, such as tenant=acme.');
  if (Object.hasOwn(earlier, name))
    throw new InvalidArgumentError('That header is given twice; it has one value.');
  return { ...earlier, [name]: value };
}

/** An age or a time. A time of day without a zone is refused, since logs and laptops seldom share one. */
export function moment(text: string, now: number): Date {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([smhd])$/.exec(text) ?? [];
  const day = ZONED_TIME.exec(text)?.[1];
  // Date would read 30 February as a day in March.
  const isTime = day !== undefined && new Date(day).toJSON()?.startsWith(day);
  const date = new Date(isTime ? text : now - Number(amount) * Number(UNIT_MS[unit]));
  if (!Number.isNaN(date.getTime())) return date;
  throw new InvalidArgumentError(
    'Give an age such as 90s, 15m, 2h or 7d, a UTC day such as 2026-03-01, or a time with its zone such as 2026-03-01T14:30Z.',
  );
}
