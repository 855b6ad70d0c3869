import { hash } from 'node:crypto';
import type { SqlValue } from '../adapter.js';
import type { PgClient } from './pg-client.js';

type Result = Promise<{ rows: { answer: unknown; backend?: string }[] }>;

/** A saga's step has a text for each mix of messages and timeouts, and the server keeps a plan for every name. */
const MAX_STATEMENTS = 64;
const UNKNOWN_STATEMENT = '26000';

/** By its expression, each statement's name and text. A name follows from its text, so two releases can share a pool. */
const statements = new Map<string, { readonly name: string; readonly text: string }>();

/** For each connection, the names that it has prepared, or `undefined` where it must prepare none. */
const sessions = new WeakMap<object, { prepared: Set<string> | undefined }>();

/**
 * Gives the value of one of the expressions that run for every message. As prepared statements they cost the server
 * about half as much, but behind a pooler the next transaction may get a session that does not know them. So a
 * connection prepares them only when the process that answers is the one that it has logged in to.
 */
export function evaluateOn(client: PgClient, expression: string, values: SqlValue[]): Promise<unknown> {
  const { connection } = client;
  const session = connection && sessions.get(connection);
  if (connection && !session) return evaluateFirst(client, connection, expression, values);
  // A statement that is still waiting in the client may be one that drops the prepared ones.
  const prepared = client.readyForQuery ? session?.prepared : undefined;
  const statement = prepared && statementFor(expression);
  if (!session || !statement)
    return (client.query(`SELECT ${expression} AS answer`, values) as Result).then(
      ({ rows }) => rows[0]?.answer,
    );
  const { name, text } = statement;
  return (client.query({ name, text }, values) as Result).then(
    ({ rows }) => {
      prepared.add(name);
      return rows[0]?.answer;
    },
    (error: { code?: unknown }) => {
      // pg may take a statement for prepared although that has failed.
      if (!prepared.has(name) || error.code === UNKNOWN_STATEMENT) session.prepared = undefined;
      throw error;
    },
  );
}

async function evaluateFirst(
  client: PgClient,
  connection: NonNullable<PgClient['connection']>,
  expression: string,
  values: SqlValue[],
): Promise<unknown> {
  const { processID } = client;
  const sql = `SELECT ${expression} AS answer, pg_backend_pid()::text AS backend`;
  const [row] = (await (client.query(sql, values) as Result)).rows;
  if (sessions.has(connection)) return row?.answer;
  const session = { prepared: row?.backend === String(processID) ? new Set<string>() : undefined };
  sessions.set(connection, session);
  // An app that resets its sessions would make the next run fail, and its transaction with it.
  connection.on('commandComplete', ({ text }: { text: string }) => {
    if (text === 'DISCARD ALL' || text.startsWith('DEALLOCATE')) session.prepared = undefined;
  });
  return row?.answer;
}

function statementFor(expression: string): { name: string; text: string } | undefined {
  let statement = statements.get(expression);
  if (!statement && statements.size < MAX_STATEMENTS) {
    const text = `SELECT ${expression} AS answer`;
    statement = { name: `warren_${hash('sha256', text).slice(0, 24)}`, text };
    statements.set(expression, statement);
  }
  return statement;
}
