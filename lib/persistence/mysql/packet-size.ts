import type { SqlClient } from './sql-client.js';

/** A smaller statement fits the packets of any server, so the server is not asked. */
const SMALL_PACKET_BYTES = 256 * 1024;
/** Room for the statement's own text, its key and its names. */
const STATEMENT_BYTES = 8192;
/** The size of base64, with the line breaks that the server adds when the value is read. */
const BASE64_GROWTH = (4 / 3) * (77 / 76);

/**
 * Says why a row with this many bytes cannot be stored, in a clause that follows the row's name, or gives `undefined`.
 * The server would answer such a statement by closing the connection, which looks like an outage.
 */
export async function whyTooLarge(sql: SqlClient, tx: unknown, size: number): Promise<string | undefined> {
  if (size * BASE64_GROWTH + STATEMENT_BYTES <= SMALL_PACKET_BYTES) return undefined;
  const { packet } = await sql.row<{ packet: string }>(() => 'SELECT @@max_allowed_packet AS packet', tx);
  const room = Math.floor((Number(packet) - STATEMENT_BYTES) / BASE64_GROWTH);
  if (size <= room) return undefined;
  return `has ${size} bytes, and the database's max_allowed_packet of ${packet} lets the module store ${room}; make it smaller, or raise max_allowed_packet`;
}
