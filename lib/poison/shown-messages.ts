import { fingerprintOf } from './message-identity.js';
import type { ParkedMessage } from './parked-message.js';

/**
 * A `where` filter that lets every message pass, and notes which ones did. An operation that a person has confirmed
 * gets the fingerprints back through `onlyThese`, since a filter would also choose messages that were parked since.
 */
export function noting(fingerprints: string[]): (message: ParkedMessage) => boolean {
  return (message) => fingerprints.push(fingerprintOf(message)) > 0;
}

/** A `where` filter for one operation. It lets one message pass for each entry, so an unseen duplicate stays too. */
export function onlyThese(fingerprints: Iterable<string>): (message: ParkedMessage) => boolean {
  const left = new Map<string, number>();
  for (const fingerprint of fingerprints) left.set(fingerprint, (left.get(fingerprint) ?? 0) + 1);
  return (message) => {
    const fingerprint = fingerprintOf(message);
    const count = left.get(fingerprint) ?? 0;
    if (count > 0) left.set(fingerprint, count - 1);
    return count > 0;
  };
}
