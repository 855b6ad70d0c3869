import { randomBytes } from 'node:crypto';
import { types } from 'node:util';
import type { SqlValue } from '../adapter.js';
import { borrower } from '../loan.js';
import { postgresDialect } from './dialect.js';
import type { PgClient } from './pg-client.js';

type Connection = NonNullable<PgClient['connection']>;
type Result = Promise<{ rows: { answer: unknown; backend?: string }[] }>;

interface Statement {
  readonly name: string;
  readonly text: string;
  hasRun: boolean;
}

/** A saga's step has a text for each mix of messages and timeouts, and the server keeps a plan for every name. */
const MAX_NAMES = 64;
const UNKNOWN_STATEMENT = '26000';

/** Two copies of the library may share a pool, and must not give one name to two texts. */
const PREFIX = `warren_${randomBytes(4).toString('hex')}`;

/** The pools whose app drops prepared statements inside a function, which the server does not announce. */
const droppingPools = new WeakSet<object>();

function noteDropped(pool: object): void {
  droppingPools.add(pool);
  const loan = borrower.getStore();
  // The message is not at fault, so the inbox runs it again and spends no attempt.
  if (loan) loan.hasMetConflict = true;
}

/** The statements that one connection has prepared, by their expression. */
class PreparedStatements {
  private readonly statements = new Map<string, Statement>();
  private names: number = 0;

  constructor(private mayPrepare: boolean) {}

  /** Gives `undefined` when the statement is to run unprepared. */
  find(expression: string): Statement | undefined {
    if (!this.mayPrepare) return undefined;
    let statement = this.statements.get(expression);
    if (!statement && this.names < MAX_NAMES) {
      statement = {
        name: `${PREFIX}_${++this.names}`,
        text: `SELECT ${expression} AS answer`,
        hasRun: false,
      };
      this.statements.set(expression, statement);
    }
    return statement;
  }

  /** pg may take a statement for prepared although that has failed, so the next try gets another name. */
  forget(expression: string): void {
    this.statements.delete(expression);
  }

  stop(): void {
    this.mayPrepare = false;
  }
}

const byConnection = new WeakMap<Connection, PreparedStatements>();

/**
 * Gives the value of one of the expressions that run for every message. As prepared statements they cost the server a
 * third less, but behind a pooler the next transaction may get a session that does not know them. So a connection
 * prepares them only when the process that answers is the one that it has logged in to.
 */
export function evaluateOn(
  pool: object,
  client: PgClient,
  expression: string,
  values: SqlValue[],
): Promise<unknown> {
  const connection = isUnwrapped(client) && !droppingPools.has(pool) ? client.connection : undefined;
  const prepared = connection && byConnection.get(connection);
  if (connection && !prepared) return evaluateFirst(client, connection, expression, values);
  // A statement that is still waiting in the client may be one that drops the prepared ones.
  const statement = prepared && client.readyForQuery ? prepared.find(expression) : undefined;
  if (!prepared || !statement)
    return (client.query(`SELECT ${expression} AS answer`, values) as Result).then(
      ({ rows }) => rows[0]?.answer,
    );
  const { name, text } = statement;
  return (client.query({ name, text }, values) as Result).then(
    ({ rows }) => {
      statement.hasRun = true;
      return rows[0]?.answer;
    },
    (error: { code?: unknown }) => {
      if (error.code === UNKNOWN_STATEMENT) noteDropped(pool);
      // An error that is not the server's may come from a patch that has changed the text.
      if (!postgresDialect.isServerError(error)) prepared.stop();
      if (!statement.hasRun) prepared.forget(expression);
      throw error;
    },
  );
}

/** An app's proxy or wrapper may pass on nothing but methods, expect a string, or add a comment that changes each time. */
function isUnwrapped(client: PgClient): boolean {
  if (types.isProxy(client) && borrower.getStore()?.view !== client) return false;
  if (!Object.hasOwn(client, 'connection') || Object.hasOwn(client, 'query')) return false;
  // A patch of the class seldom has both the name and the three parameters of pg's own method.
  const { query } = Object.getPrototypeOf(client) as PgClient;
  return query.name === 'query' && query.length === 3;
}

async function evaluateFirst(
  client: PgClient,
  connection: Connection,
  expression: string,
  values: SqlValue[],
): Promise<unknown> {
  const sql = `SELECT ${expression} AS answer, pg_backend_pid()::text AS backend`;
  const [row] = (await (client.query(sql, values) as Result)).rows;
  if (byConnection.has(connection)) return row?.answer;
  const prepared = new PreparedStatements(row?.backend === String(client.processID));
  byConnection.set(connection, prepared);
  // An app that resets its sessions would make the next run fail, and its transaction with it.
  connection.on('commandComplete', ({ text }: { text: string }) => {
    if (text === 'DISCARD ALL' || text.startsWith('DEALLOCATE')) prepared.stop();
  });
  return row?.answer;
}
