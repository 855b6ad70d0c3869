import type { ShownSaga } from '../../persistence/browsing/shown-rows.js';
import type { Cursor } from '../../persistence/store/status-store.js';

/** The most rows that one request lists. */
export const MAX_LISTED = 500;
/** The most rows that one request changes, so that it ends in time and its line in the log names them all. */
export const MAX_CHANGED = 50;

/** A part of a list. One request reads a bounded number of rows, so a filter may need several. */
export interface RowBatch<Row> {
  readonly rows: readonly (Row & { readonly cursor: Cursor })[];
  /** How many rows were read, whether they passed the filter or not. */
  readonly checked: number;
  /** Where to go on. It is missing at the end of the list. */
  readonly next?: Cursor;
}

export interface SagaDetail extends ShownSaga {
  /** Whether the server has the saga's class. Only that knows the events which the saga takes. */
  readonly hasClass: boolean;
}
