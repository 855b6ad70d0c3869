// The page bundles this file too, so it imports nothing.

const NUMBER = new Intl.NumberFormat('en');
const UNITS: readonly [name: string, ms: number][] = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
];

/** A count that could not be read is a dash. */
export const number = (value: number | null): string => (value === null ? '–' : NUMBER.format(value));

export const counted = (count: number, noun: string): string =>
  `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

export function duration(ms: number): string {
  const [unit, size] = UNITS.find(([, size]) => ms >= 2 * size || (ms > 0 && ms % size === 0)) ?? ['s', 1000];
  return ms > 0 && ms < 1000 ? `${Math.round(ms)} ms` : `${Math.floor(ms / size)} ${unit}`;
}

/** Errors are clauses, which an operator is shown as sentences. */
export const sentence = (text: string): string =>
  text.charAt(0).toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? '' : '.');
