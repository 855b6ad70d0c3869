import type { Log } from '../primitives/logging/log.js';

const EFFECT =
  'amqplib encodes and decodes every message, which is slower, and a copy may change the types of numbers in headers';

/** A module has one log, and many connections over its life. */
const told = new WeakSet<Log>();

/** Says once that the fast path is not used, with the obstacle unless it was turned off. */
export function logFastPathOff(log: Log, obstacle: string | undefined): void {
  if (told.has(log)) return;
  told.add(log);
  if (obstacle === undefined) log.info(`The fast path is turned off: ${EFFECT}.`);
  else log.warn(`The fast path is off, because ${obstacle}: ${EFFECT}.`);
}
