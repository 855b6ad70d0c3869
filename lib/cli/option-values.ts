import { InvalidArgumentError } from 'commander';

const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const ZONED_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d))?$/i;

export function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Give a whole number of at least 1.');
}

export function rate(text: string): number {
  if (/^\d*\.?\d+$/.test(text) && Number(text) >= 0.01) return Number(text);
  throw new InvalidArgumentError('Give a number of messages a second, such as 50 or 0.5, and at least 0.01.');
}

export function nonEmpty(text: string): string {
  if (text !== '') return text;
  throw new InvalidArgumentError('It is empty.');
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
export function moment(text: string): Date {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([smhd])$/.exec(text) ?? [];
  const day = ZONED_TIME.exec(text)?.[1];
  // Date would read 30 February as a day in March.
  const isTime = day !== undefined && new Date(day).toJSON()?.startsWith(day);
  const date = new Date(isTime ? text : Date.now() - Number(amount) * Number(UNIT_MS[unit]));
  if (!Number.isNaN(date.getTime())) return date;
  throw new InvalidArgumentError(
    'Give an age such as 90s, 15m, 2h or 7d, a UTC day such as 2026-03-01, or a time with its zone such as 2026-03-01T14:30Z.',
  );
}

export function age(date: Date | undefined): string {
  if (!date) return '-';
  const ageMs = Math.max(Date.now() - date.getTime(), 0);
  const [unit, unitMs] = Object.entries(UNIT_MS).findLast(([, size]) => ageMs >= 2 * size) ?? ['s', 1000];
  return `${Math.floor(ageMs / unitMs)}${unit}`;
}
