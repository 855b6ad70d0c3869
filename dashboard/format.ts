import type { StoredPause } from '../lib/broker/topology/pause-store.js';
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

export function relativeTime(at: string | number): string {
  const ageMs = Date.now() - new Date(at).getTime();
  if (Math.abs(ageMs) < 5000) return 'just now';
  return ageMs > 0 ? `${duration(ageMs)} ago` : `in ${duration(-ageMs)}`;
}

export const clockTime = (at: number): string => new Date(at).toLocaleTimeString([], { hourCycle: 'h23' });

export const fullTime = (at: string | number): string =>
  new Date(at).toLocaleString([], { dateStyle: 'medium', timeStyle: 'long', hourCycle: 'h23' });

export function size(bytes: number): string {
  if (bytes < 1024) return counted(bytes, 'byte');
  return bytes < 1024 ** 2 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 1024 ** 2).toFixed(1)} MiB`;
}

/** The server's errors are clauses, which the page shows as sentences. */
export const sentence = (text: string): string =>
  text.charAt(0).toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? '' : '.');

export const destinationOf = ({ exchange, routingKey }: { exchange: string; routingKey: string }): string =>
  exchange === '' ? routingKey : `${routingKey} on ${exchange}`;

/** Who has paused a queue, when and why. */
export function pauseText({ by, at, reason }: StoredPause): string {
  const time = at && new Date(at).toLocaleString();
  return `On every instance${by ? `, by ${by}` : ''}${time ? `, since ${time}` : ''}${reason ? `: ${reason}` : ''}`;
}
