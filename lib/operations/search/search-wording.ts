import { counted } from '../status/wording.js';
import type { Gap, Place } from './search-results.js';

// The page and the command both say these words, so the page bundles this file too.

const NOUNS = { parked: 'parked message', outbox: 'outbox row', saga: 'saga' } as const;
const MAX_NAMED = 3;

export const sumOf = (places: readonly Place[], key: 'read' | 'total' | 'matched'): number =>
  places.reduce((sum, place) => sum + (place[key] ?? 0), 0);

export const unfinished = (places: readonly Place[]): Place[] =>
  places.filter(({ state }) => state !== 'searched' && state !== 'failed');

/** Names the first few, and counts the rest. */
export function listed(names: readonly string[]): string {
  const rest = names.length > MAX_NAMED ? [`${names.length - MAX_NAMED} more`] : [];
  return new Intl.ListFormat('en').format([...names.slice(0, MAX_NAMED), ...rest]);
}

export const nameOf = ({ kind, name }: Place): string =>
  kind === 'parked' ? `"${name}"` : kind === 'outbox' ? `the outbox's ${name} messages` : 'the sagas';

/** Such as `2 parked messages and 1 saga`. It is empty if the search has reached no place. */
export function amountRead(places: readonly Place[]): string {
  const amounts = Object.entries(NOUNS).flatMap(([kind, noun]) => {
    const reached = places.filter(
      (place) => place.kind === kind && (place.read > 0 || place.state === 'searched'),
    );
    return reached.length === 0 ? [] : counted(sumOf(reached, 'read'), noun);
  });
  return listed(amounts);
}

export function stoppedGap(places: readonly Place[]): Gap {
  const rest = listed(unfinished(places).map(nameOf));
  return { what: `The rest of ${rest || 'the places'}`, why: 'The search was stopped', isFailure: true };
}
