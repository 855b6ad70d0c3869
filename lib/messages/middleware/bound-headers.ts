import { sharedByBuilds } from '../both-builds.js';
import type { MessageProperties } from '../message.js';

// A header that is added after encrypt has bound its absence makes every consumer park the message.
// So encrypt notes what it has bound, and propagate fails the publish instead.
const bound = sharedByBuilds('bound-headers', () => new WeakMap<MessageProperties, readonly string[]>());

export function markBound(properties: MessageProperties, headers: readonly string[]): void {
  if (headers.length > 0) bound.set(properties, headers);
}

export function isBound(properties: MessageProperties, header: string): boolean {
  return bound.get(properties)?.includes(header) ?? false;
}
