import { isMysqlUrl, queryOnce } from '../../database/index.js';
import { ACCOUNTS, CUSTOMERS, INITIAL_CENTS, INITIAL_STOCK, SKUS } from './workload.js';

const numbered = (count: number): string => Array.from({ length: count }, (_, n) => `(${n})`).join();

/** No table has a constraint that would hide a second effect of one message. */
export async function createSchema(url: string, appNames: readonly string[]): Promise<void> {
  const isMysql = isMysqlUrl(url);
  // Tells a row that survived a failover from one with the same values that was written again after it.
  const rowId = `row_id ${isMysql ? 'char(36) DEFAULT (uuid())' : 'uuid DEFAULT gen_random_uuid()'}`;
  const statements = [
    'CREATE TABLE accounts (account int PRIMARY KEY, commits int NOT NULL DEFAULT 0)',
    `INSERT INTO accounts (account) VALUES ${numbered(ACCOUNTS)}`,
    `CREATE TABLE bookings (n int PRIMARY KEY, account int NOT NULL, position int NOT NULL, ${rowId})`,
    `CREATE TABLE ledger (n int NOT NULL, cents int NOT NULL, ${rowId})`,

    `CREATE TABLE checkouts (id int PRIMARY KEY, ${rowId})`,
    `CREATE TABLE steps (id int NOT NULL, name text NOT NULL, position serial, ${rowId})`,
    `CREATE TABLE stock (sku int PRIMARY KEY, units int NOT NULL DEFAULT ${INITIAL_STOCK})`,
    `INSERT INTO stock (sku) VALUES ${numbered(SKUS)}`,
    `CREATE TABLE wallets (customer int PRIMARY KEY, cents int NOT NULL DEFAULT ${INITIAL_CENTS})`,
    `INSERT INTO wallets (customer) VALUES ${numbered(CUSTOMERS)}`,
    `CREATE TABLE takings (id int NOT NULL, cents int NOT NULL, ${rowId})`,
  ];
  // MySQL has no `application_name`, so there an app's sessions are known by their user.
  const { password, pathname } = new URL(url);
  for (const name of isMysql ? appNames : [])
    statements.push(
      `CREATE USER '${name}' IDENTIFIED BY '${password}'`,
      `GRANT ALL ON ${pathname.slice(1)}.* TO '${name}'`,
    );
  for (const sql of statements) await queryOnce(url, sql);
}
