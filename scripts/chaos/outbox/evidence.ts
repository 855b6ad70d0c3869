import { type DatabaseServer, queryOnce } from '../../database/index.js';
import type { Booking, StepName } from './workload.js';

/** The tables that only ever gain rows. Every transaction of the run that has an effect adds a row to one. */
export interface History {
  /** `position` counts the commits on the booking's account. */
  readonly bookings: readonly { n: number; account: number; position: number }[];
  readonly ledger: readonly Booking[];
  readonly checkouts: readonly { id: number }[];
  /** What the saga and the services did for each checkout. `position` rises with each step. */
  readonly steps: readonly { id: number; name: StepName; position: number }[];
  readonly takings: readonly { id: number; cents: number }[];
}

export interface Tables extends History {
  readonly stock: readonly { sku: number; units: number }[];
  readonly wallets: readonly { customer: number; cents: number }[];
  /** The rows that a former primary committed and its replica never got. */
  readonly lostInFailover: History;
}

/** A message that was still in a queue at the end. */
export interface Leftover {
  readonly queue: string;
  /** The checkout that the message belongs to, if any. */
  readonly id?: number;
}

/** The business tables and the queues at the end of a run. The checker uses no code or table of the library. */
export interface Evidence extends Tables {
  /** The bookings' numbers in the order in which the broker got them. */
  readonly published: readonly number[];
  readonly leftovers: readonly Leftover[];
}

const HISTORY = ['bookings', 'ledger', 'checkouts', 'steps', 'takings'] as const;

interface Row {
  readonly row_id: string;
}

/** Reads the tables of the primary, and of each former primary, which has to be running and to take no writes. */
export async function readTables(
  primary: DatabaseServer,
  formerPrimaries: readonly DatabaseServer[],
): Promise<Tables> {
  const read = ({ url }: DatabaseServer, table: string): Promise<Row[]> =>
    queryOnce(url, `SELECT * FROM ${table}`);
  const tables: Record<string, Row[]> = {};
  const lostInFailover: Record<string, Row[]> = {};
  for (const name of [...HISTORY, 'stock', 'wallets']) tables[name] = await read(primary, name);
  for (const name of HISTORY) {
    const survivors = new Set(tables[name]!.map((row) => row.row_id));
    const formerRows = await Promise.all(formerPrimaries.map((server) => read(server, name)));
    lostInFailover[name] = formerRows.flat().filter((row) => !survivors.has(row.row_id));
  }
  return { ...tables, lostInFailover } as unknown as Tables;
}
