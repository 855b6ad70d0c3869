import type { RelayRow, RowIdentity } from '../store/outbox-store.js';
import type { Address, Content } from './message-rows.js';

/** For the table as `o`. */
export const RELAY_COLUMNS = 'o.place, o.id, o.stamp, o.key_hash AS hash, o.attempts, o.size';
export type RelayColumns = Record<'place' | 'id' | 'stamp' | 'hash' | 'attempts' | 'size', string>;

/** The stamp that the relay gets has the key's hash too, which says where the message is once it is held. */
export function relayRow(
  { id, stamp, hash, attempts }: RelayColumns,
  found: RelayRow['found'],
  { envelope, body }: Content,
): RelayRow {
  return { id, stamp: `${stamp}-${hash}`, key: hash, found, attempts: Number(attempts), envelope, body };
}

/** Where a message is while it is held. */
export function addressOf({ id, stamp }: RowIdentity): Address & { readonly id: number } {
  const [own, hash = own] = stamp.split('-');
  return { place: Number(hash), id: Number(id), stamp: Number(own) };
}

/** A condition that passes over these messages. */
export function isNoneOf(rows: readonly RowIdentity[]): string {
  if (rows.length === 0) return 'TRUE';
  const pairs = rows.map(addressOf).map(({ id, stamp }) => `(${id},${stamp})`);
  return `(o.id, o.stamp) NOT IN (${pairs.join(',')})`;
}

/** Stops at a row that another relay has moved between two statements, since its key's later ones must not overtake it. */
export function untilGap<Row>(rows: readonly Row[], read: (row: Row) => RelayRow | undefined): RelayRow[] {
  const found = rows.map(read);
  const gap = found.indexOf(undefined);
  return (gap < 0 ? found : found.slice(0, gap)) as RelayRow[];
}
