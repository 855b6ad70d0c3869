import type { StoredPause } from '../lib/broker/topology/pause-store.js';
import { counted, duration } from '../lib/operations/status/wording.js';

export { counted, duration, number, sentence } from '../lib/operations/status/wording.js';

let serverAheadMs = 0;

/** The browser's clock may be minutes off, and a message would then seem to be parked in the future. */
export const setServerTime = (now: number): void => void (serverAheadMs = now - Date.now());

export const serverNow = (): number => Date.now() + serverAheadMs;

/** Text is a time by the server's clock, and a number is one by the browser's. */
export function relativeTime(at: string | number): string {
  const ageMs = typeof at === 'string' ? serverNow() - Date.parse(at) : Date.now() - at;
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

export const destinationOf = ({ exchange, routingKey }: { exchange: string; routingKey: string }): string =>
  exchange === '' ? routingKey : `${routingKey} on ${exchange}`;

/** Who has paused a queue, when and why. */
export function pauseText({ by, at, reason }: StoredPause): string {
  const time =
    at && new Date(at).toLocaleString([], { dateStyle: 'medium', timeStyle: 'short', hourCycle: 'h23' });
  return `for every instance${by ? `, by ${by}` : ''}${time ? `, since ${time}` : ''}${reason ? `: ${reason}` : ''}`;
}
