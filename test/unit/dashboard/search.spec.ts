import { expect, test } from 'vitest';
import { searchDatabase } from '../../../lib/operations/search/search-database.js';
import { Search } from '../../../lib/operations/search/search.js';
import { BUILT_IN_REDACTOR } from '../../../lib/primitives/logging/redactor.js';
import { TestClock } from '../../support/test-clock.js';

/** Searches a database that gives one saga, and then never answers again. */
async function searchSilentDatabase() {
  const stop = new AbortController();
  const clock = new TestClock(0);
  const hits: unknown[] = [];
  const onHit = (hit: unknown) => void hits.push(hit);
  const search = new Search({
    text: '4711',
    redactor: BUILT_IN_REDACTOR,
    limit: 1,
    signal: stop.signal,
    onHit,
  });
  const silentAfter = (...rows: object[]) => ({
    async *scan() {
      yield* rows;
      await new Promise(() => {});
    },
  });
  const database = { outbox: silentAfter(), sagas: silentAfter({ key: 'order-4711', state: {} }) };
  const ended = searchDatabase(search, database as never, clock);
  await expect.poll(() => hits).toMatchObject([{ kind: 'saga', key: 'order-4711' }]);
  const failures = async () => {
    await ended;
    return search.report().notSearched.filter(({ isFailure }) => isFailure);
  };
  return { stop, clock, failures };
}

test('a search gives up on a silent database, and says so once for the outbox and once for sagas', async () => {
  const { clock, failures } = await searchSilentDatabase();

  await clock.advance(40_000);

  const why = 'The database gave no answer within 20 s';
  expect(await failures()).toMatchObject([
    { what: 'The outbox', why },
    { what: 'Sagas', why },
  ]);
});

test('a search that is stopped, as by a shutdown, ends at once and does not pass for a whole one', async () => {
  const { stop, failures } = await searchSilentDatabase();

  stop.abort();

  expect(await failures()).toMatchObject([{ why: 'The search was stopped' }]);
});
