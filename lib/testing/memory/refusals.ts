import { RabbitError } from '../../primitives/errors.js';

// The library reads some of these texts, so they keep RabbitMQ's wording.

export const notFound = (what: string): RabbitError => new RabbitError('NOT_FOUND', `NOT_FOUND - no ${what}`);

export const accessRefused = (why: string): RabbitError =>
  new RabbitError('ACCESS_REFUSED', `ACCESS_REFUSED - ${why}`);

export const preconditionFailed = (why: string): RabbitError =>
  new RabbitError('PRECONDITION_FAILED', `PRECONDITION_FAILED - ${why}`);

export const locked = (what: string): RabbitError =>
  new RabbitError(
    'PRECONDITION_FAILED',
    `RESOURCE_LOCKED - cannot obtain exclusive access to locked ${what}`,
  );

/** Throws at the first setting in which a declaration differs from what exists. */
export function requireEquivalent(
  what: string,
  received: Record<string, unknown>,
  current: Record<string, unknown>,
): void {
  const show = (value: unknown): string => (value === undefined ? 'none' : `'${String(value as string)}'`);
  for (const key of Object.keys({ ...current, ...received })) {
    if (received[key] === current[key]) continue;
    throw preconditionFailed(
      `inequivalent arg '${key}' for ${what}: received ${show(received[key])} but current is ${show(current[key])}`,
    );
  }
}
