import { exactHeaderOf } from '../../messages/exact-properties.js';
import { isPlainObject } from '../../messages/field-table.js';
import { Header } from '../../messages/header-names.js';
import type { MessageHeaders, MessageProperties } from '../../messages/message.js';

const WAIT_QUEUE = /\.wait\.\d+$/;
const MAX_DEATHS = 10;

/**
 * Where the broker has dead-lettered a message, latest first, in the form of `x-death`. A copy cannot keep that header
 * itself, since the broker would take it for a cycle and drop the copy. A pass through a wait queue is no death.
 */
export function originalDeath(properties: MessageProperties): MessageHeaders[] | undefined {
  const fresh = deathsIn(properties, 'x-death').filter(({ queue }) => !WAIT_QUEUE.test(queue as string));
  if (fresh.length === 0) return undefined;
  const earlier = deathsIn(properties, Header.originalDeath).filter(
    ({ queue, reason }) => !fresh.some((death) => death.queue === queue && death.reason === reason),
  );
  return [...fresh, ...earlier].slice(0, MAX_DEATHS);
}

function deathsIn(properties: MessageProperties, header: string): MessageHeaders[] {
  const list = exactHeaderOf(properties, header);
  const entries: unknown[] = Array.isArray(list) ? list.slice(0, 2 * MAX_DEATHS) : [];
  return entries.filter(isPlainObject).filter(({ queue }) => typeof queue === 'string');
}
