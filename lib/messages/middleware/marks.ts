import { sharedByBuilds } from '../../primitives/both-builds.js';
import type { MessageProperties } from '../message.js';

// A middleware that replaces a body puts its label in front of `contentEncoding`, as in
// `warren-claim-check+warren-aes256gcm+gzip`. A consumer that lacks the middleware then parks the message.
// These labels are stored with messages, so they never change.

export function addLayer(properties: MessageProperties, label: string): void {
  const inner = properties.contentEncoding;
  properties.contentEncoding = inner ? `${label}+${inner}` : label;
}

/** Removes `label` if it is the outermost one, and returns whether it was. */
export function removeLayer(properties: MessageProperties, label: string): boolean {
  const { contentEncoding } = properties;
  if (contentEncoding !== label && !contentEncoding?.startsWith(`${label}+`)) return false;
  properties.contentEncoding = contentEncoding.slice(label.length + 1) || undefined;
  return true;
}

export function hasLayer({ contentEncoding }: MessageProperties, label: string): boolean {
  return contentEncoding?.split('+').includes(label) ?? false;
}

// A header that is added after encrypt has bound its absence makes every consumer park the message.
// So encrypt notes what it has bound, and propagate fails the publish instead.
const bound = sharedByBuilds('bound-headers', () => new WeakMap<MessageProperties, readonly string[]>());

export function markBound(properties: MessageProperties, headers: readonly string[]): void {
  if (headers.length > 0) bound.set(properties, headers);
}

export function isBound(properties: MessageProperties, header: string): boolean {
  return bound.get(properties)?.includes(header) ?? false;
}
