import type { DatabaseBrowser } from '../../persistence/browsing/database-browser.js';
import { MESSAGE_STATES, type OutboxRow } from '../../persistence/browsing/outbox-browser.js';
import type { BrowsedSaga } from '../../persistence/browsing/saga-browser.js';
import { readParked } from '../../poison/parked-message.js';
import type { TextMatch } from '../../poison/search-text.js';
import type { Hit, Place } from './search-results.js';
import type { Search } from './search.js';

/** Reads the outbox's rows and the sagas page by page. The database cannot match them, since it cannot mask or unzip. */
export async function searchDatabase(search: Search, { outbox, sagas }: DatabaseBrowser): Promise<void> {
  const searchOutbox = async (): Promise<void> => {
    const places = MESSAGE_STATES.map((state) => ({ state, place: search.addPlace('outbox', state) }));
    for (const { state, place } of places)
      await search.visit(place, `The outbox's ${state} messages`, () =>
        searchRows(search, place, outbox.scan(state), matchOfRow, rowHit),
      );
  };
  const searchSagas = (place: Place = search.addPlace('saga', 'sagas')): Promise<void> =>
    search.visit(place, 'Sagas', () => searchRows(search, place, sagas.scan(), matchOfSaga, sagaHit));
  await Promise.all([searchOutbox(), searchSagas()]);
}

async function searchRows<Row>(
  search: Search,
  place: Place,
  rows: AsyncIterable<Row>,
  matchOf: (row: Row, search: Search) => TextMatch | undefined,
  hitOf: (row: Row, match: TextMatch, search: Search) => Hit,
): Promise<void> {
  place.state = 'searching';
  for await (const row of rows) {
    search.signal.throwIfAborted();
    place.read++;
    const match = matchOf(row, search);
    if (match) search.found(place, () => hitOf(row, match, search));
  }
}

function matchOfRow(row: OutboxRow, search: Search): TextMatch | undefined {
  const { text } = search;
  return (
    search.inMessage({ ...readParked(row), routingKey: row.routingKey, error: row.error ?? undefined }) ??
    text.within('key', row.key) ??
    text.within('schedule id', row.scheduleId)
  );
}

function rowHit(row: OutboxRow, match: TextMatch, { text }: Search): Hit {
  const { state, owner, id, messageId, exchange, routingKey, key, scheduleId, error, createdAt, dueAt } = row;
  const texts = { routingKey, key, scheduleId, error };
  const shown = text.redactor?.texts(texts) ?? texts;
  return { kind: 'outbox', match, state, owner, id, messageId, exchange, ...shown, createdAt, dueAt };
}

function matchOfSaga({ key, state }: BrowsedSaga, { text }: Search): TextMatch | undefined {
  return text.withinName('key', key) ?? text.within('state', JSON.stringify(state));
}

function sagaHit({ owner, name, key, status, revision, updatedAt }: BrowsedSaga, match: TextMatch): Hit {
  return { kind: 'saga', match, owner, name, key, status, revision, updatedAt };
}
