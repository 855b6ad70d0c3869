import { type DatabaseBrowser, databaseOf } from '../../persistence/browsing/database-browser.js';
import type { ScanOptions } from '../../persistence/browsing/pages.js';
import type { Cursor } from '../../persistence/store/status-store.js';
import { SearchText, searchText } from '../../poison/search-text.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { type Fields, integer, optionParser } from '../../primitives/option-parser.js';
import { MAX_LISTED, type RowBatch } from './database-protocol.js';
import { HttpError } from './http.js';
import { type Call, served } from './route.js';

export const databaseFor = ({ connection }: Call): DatabaseBrowser =>
  served(databaseOf(connection.parts.host), 'database');

/** Shorter than the page's own patience, so that a silent database is not taken for a silent app. */
const ANSWER_WITHIN_MS = 10_000;

/** The reads that are overdue and still open. The page asks again and again, and must not fill the app's pool. */
const overdue = new WeakMap<DatabaseBrowser, Set<string>>();

/** Runs a read, which `what` names, within a deadline. An app reads only its own owner's rows. */
export async function readInTime<T>(
  call: Call,
  what: { readonly owner?: string },
  read: (database: DatabaseBrowser) => Promise<T>,
): Promise<T> {
  const [database, key] = [databaseFor(call), JSON.stringify(what)];
  if (database.owner !== undefined && (what.owner ?? database.owner) !== database.owner)
    throw new HttpError(
      404,
      'NOT_FOUND',
      `This app shows only the rows of "${database.owner}"; "warren dashboard --database-url" shows every owner's`,
    );
  const open = overdue.get(database) ?? new Set<string>();
  overdue.set(database, open);
  if (!open.has(key)) {
    const reading = read(database)
      .then((value) => ({ value }))
      .finally(() => open.delete(key));
    const answer = await call.connection.parts.host.clock.within(
      reading,
      ANSWER_WITHIN_MS,
      () => void open.add(key),
    );
    if (answer) return answer.value;
  }
  throw new HttpError(503, 'DATABASE', `The database gave no answer within ${ANSWER_WITHIN_MS / 1000} s`);
}

export interface Listing {
  contains?: string;
  after?: Cursor;
  limit?: number;
}

/** A query has only strings, so a cursor travels as its two parts with a space between. */
const cursor = optionParser<Cursor>('the cursor of a row', (value) => {
  const parts = typeof value === 'string' ? /^([\w:.+-]*) (.+)$/s.exec(value) : null;
  return parts ? [parts[1]!, parts[2]!] : undefined;
});

export const listingFields: Fields<Listing> = {
  contains: searchText,
  after: cursor,
  limit: integer(1, MAX_LISTED),
};

/** A filter reads for this long after its first row, and then lets the page ask for more. */
const SCAN_MS = 500;
const FILTERED_PAGE_ROWS = 250;
/** How much of a body or a state a list of rows carries. */
export const LISTED_BYTES = 300;

/** The next rows that contain the listing's text, if it has one. Both the search and `show` leave the secrets out. */
export async function batchOf<Row extends { readonly cursor: Cursor }, Shown>(
  { contains, after, limit = MAX_LISTED }: Listing,
  call: Call,
  scan: (options: ScanOptions) => AsyncIterable<Row>,
  matches: (row: Row, wanted: SearchText) => unknown,
  show: (row: Row, redactor: Redactor) => Shown,
): Promise<RowBatch<Shown>> {
  const { clock, log } = call.connection.parts.host;
  const wanted = contains && new SearchText(contains, log.redactor);
  let endsAt: number | undefined;
  const rows: (Shown & { cursor: Cursor })[] = [];
  let checked = 0;
  for await (const row of scan({ after, rows: contains ? FILTERED_PAGE_ROWS : limit })) {
    if (!wanted || matches(row, wanted)) rows.push({ ...show(row, log.redactor), cursor: row.cursor });
    checked++;
    const isLate = clock.elapsed() > (endsAt ??= clock.elapsed() + SCAN_MS);
    if (rows.length === limit || isLate) return { rows, checked, next: row.cursor };
  }
  return { rows, checked };
}
