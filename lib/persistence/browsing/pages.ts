import type { Cursor, Page } from '../store/status-store.js';

export interface ScanOptions {
  /** Continues behind the row with this cursor. */
  readonly after?: Cursor;
  /** How many rows one statement reads. Default 500. */
  readonly rows?: number;
}

const PAGE_BYTES = 4 * 1024 * 1024;

/**
 * Reads a list page by page. A saga that ends during a read can leave one page short, so it stops at the second such
 * page in a row. Waiting for an empty one would chase the rows that a busy app keeps adding.
 */
export async function* pagesOf<Row extends { readonly cursor: Cursor }>(
  { after, rows = 500 }: ScanOptions,
  read: (page: Page) => Promise<Row[]>,
  sizeOf: (row: Row) => number,
): AsyncGenerator<Row[]> {
  for (let shortPages = 0; shortPages < 2;) {
    const page = await read({ after, rows, bytes: PAGE_BYTES });
    if (page.length === 0) return;
    yield page;
    const isFull = page.length === rows || page.reduce((sum, row) => sum + sizeOf(row), 0) >= PAGE_BYTES;
    shortPages = isFull ? 0 : shortPages + 1;
    after = page.at(-1)!.cursor;
  }
}
