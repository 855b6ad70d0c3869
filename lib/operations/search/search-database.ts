import type { DatabaseBrowser } from '../../persistence/browsing/database-browser.js';
import { MESSAGE_STATES, type OutboxRow } from '../../persistence/browsing/outbox-browser.js';
import { searchRow, searchSaga } from '../../persistence/browsing/row-matches.js';
import type { BrowsedSaga } from '../../persistence/browsing/saga-browser.js';
import type { TextMatch } from '../../poison/search-text.js';
import { onAbort } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import type { Hit, Place } from './search-results.js';
import type { Search } from './search.js';

/** A database that gives no row for this long is taken to be away. */
const SILENCE_MS = 20_000;

/** Reads the outbox's rows and the sagas page by page. The database cannot match them, since it cannot mask or unzip. */
export async function searchDatabase(
  search: Search,
  { owner, outbox, sagas }: DatabaseBrowser,
  clock: Clock,
): Promise<void> {
  if (owner !== undefined)
    search.passOver(
      `The rows of owners other than "${owner}"`,
      'An app reads only its own; warren find reads all',
    );
  const searchRows = <Row>(
    place: Place,
    rows: AsyncIterable<Row>,
    matchOf: (row: Row) => TextMatch | undefined,
    hitOf: (row: Row, match: TextMatch, search: Search) => Hit,
  ): Promise<void> =>
    search.visit(place, place.kind === 'saga' ? 'Sagas' : 'The outbox', () =>
      whileMoving(place, search.signal, clock, async () => {
        place.state = 'searching';
        for await (const row of rows) {
          if (place.state !== 'searching') return;
          place.read++;
          const match = matchOf(row);
          if (match) search.found(place, () => hitOf(row, match, search));
        }
      }),
    );
  const searchOutbox = async (): Promise<void> => {
    const places = MESSAGE_STATES.map((state) => ({ state, place: search.addPlace('outbox', state) }));
    for (const { state, place } of places) {
      if (places.some((other) => other.place.state === 'failed')) place.state = 'failed';
      else
        await searchRows(
          place,
          outbox.scan(state),
          (row) => search.noted(searchRow(row, search.text)),
          rowHit,
        );
    }
  };
  await Promise.all([
    searchOutbox(),
    searchRows(
      search.addPlace('saga', 'sagas'),
      sagas.scan(),
      (saga) => searchSaga(saga, search.text),
      sagaHit,
    ),
  ]);
}

/** A statement on a lost connection may never end, and must not keep the search, or a shutdown, waiting. */
function whileMoving(
  place: Place,
  signal: AbortSignal,
  clock: Clock,
  work: () => Promise<void>,
): Promise<void> {
  let release: () => void;
  return new Promise<void>((resolve, reject) => {
    let read = 0;
    const unwatch = onAbort(signal, () => reject(signal.reason));
    const timer = clock.every(SILENCE_MS, () => {
      if (read === place.read) reject(new Error(`The database gave no answer within ${SILENCE_MS / 1000} s`));
      read = place.read;
    });
    release = () => {
      unwatch();
      timer.cancel();
    };
    work().then(resolve, reject);
  }).finally(() => release());
}

function rowHit(row: OutboxRow, match: TextMatch, { text }: Search): Hit {
  const { state, owner, id, messageId, exchange, routingKey, key, scheduleId, error, createdAt, dueAt } = row;
  const texts = { routingKey, key, scheduleId, error };
  const shown = text.redactor?.texts(texts) ?? texts;
  return { kind: 'outbox', match, state, owner, id, messageId, exchange, ...shown, createdAt, dueAt };
}

function sagaHit(saga: BrowsedSaga, match: TextMatch, { text }: Search): Hit {
  const { owner, name, key, status, revision, updatedAt } = saga;
  const { endedBy } = text.redactor?.texts({ endedBy: saga.endedBy }) ?? saga;
  return { kind: 'saga', match, owner, name, key, status, endedBy, revision, updatedAt };
}
