import type { ComponentChildren, VNode } from 'preact';
import type { Rows } from '../data/use-rows.js';
import { sentence } from '../format.js';
import { Placeholder, ProgressBar } from './feedback.js';

interface Props<T> {
  readonly result: Rows<T>;
  readonly empty: VNode;
  readonly children: (rows: readonly T[]) => ComponentChildren;
}

/** Shows rows from the app's database, or else why there are none. */
export function RowsResult<T>({ result: { rows, error, reload }, empty, children }: Props<T>): VNode {
  if (rows) return rows.length === 0 ? empty : <>{children(rows)}</>;
  return error ? (
    <Placeholder
      tone="critical"
      title="The database cannot be asked"
      button={<button onClick={reload}>Try again</button>}
    >
      {sentence(error.message)}
    </Placeholder>
  ) : (
    <div class="placeholder">
      <ProgressBar label="Loading" />
    </div>
  );
}
