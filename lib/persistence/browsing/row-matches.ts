import { readParked } from '../../poison/parked-message.js';
import { type MessageSearch, searchMessage } from '../../poison/search-message.js';
import type { SearchText, TextMatch } from '../../poison/search-text.js';
import type { OutboxRow } from './outbox-browser.js';
import type { BrowsedSaga } from './saga-browser.js';

/** Looks in what `shownRow` shows. */
export function searchRow(row: OutboxRow, text: SearchText): MessageSearch {
  const { id, exchange, routingKey, key, scheduleId, error } = row;
  const { match, body } = searchMessage({ ...readParked(row), routingKey, error: error ?? undefined }, text);
  // The id starts with the row's number, which is easily some order's number too.
  const ofId = text.withinName('row', id);
  return {
    body,
    match:
      match ??
      text.within('key', key) ??
      text.within('schedule id', scheduleId) ??
      text.withinName('exchange', exchange) ??
      (ofId?.text === id ? ofId : undefined),
  };
}

/** Looks in what `shownSaga` shows. */
export function searchSaga({ key, state, endedBy }: BrowsedSaga, text: SearchText): TextMatch | undefined {
  let match = text.withinName('key', key) ?? text.within('state', JSON.stringify(state));
  for (const part of Object.values(endedBy ?? {})) match ??= text.within('ending', part);
  return match;
}
