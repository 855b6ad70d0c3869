import type { Cursor, Page } from '../store/status-store.js';

export interface ScanOptions {
  /** Continues behind the row with this cursor. */
  readonly after?: Cursor;
  /** How many rows one statement reads. Default 500. */
  readonly rows?: number;
}

const PAGE_BYTES = 4 * 1024 * 1024;

/** Reads a list page by page. It ends at a page that is not full, and so does not chase rows that are being added. */
export async function* pagesOf<Row extends { readonly cursor: Cursor }>(
  { after, rows = 500 }: ScanOptions,
  read: (page: Page) => Promise<Row[]>,
  sizeOf: (row: Row) => number,
): AsyncGenerator<Row[]> {
  for (;;) {
    const page = await read({ after, rows, bytes: PAGE_BYTES });
    yield page;
    if (page.length < rows && page.reduce((sum, row) => sum + sizeOf(row), 0) < PAGE_BYTES) return;
    after = page.at(-1)!.cursor;
  }
}
