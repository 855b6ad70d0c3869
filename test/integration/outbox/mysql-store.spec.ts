import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe } from 'vitest';
import { queryOnce } from '../../../scripts/database/index.js';
import { chosenEngine, openDatabase, openMysqlPool } from '../../support/database.js';
import { mysqlEngines, mysqlStoreOn } from '../../support/mysql-store.js';
import { storeContract } from '../../support/store-contract.js';

/** Settings that each change how SQL is read, or what it gives. */
const ODD_SESSIONS = {
  mysql: "sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES,HIGH_NOT_PRECEDENCE'",
  mariadb: `sql_mode = 'ORACLE,ANSI,NO_BACKSLASH_ESCAPES,HIGH_NOT_PRECEDENCE,EMPTY_STRING_IS_NULL,SIMULTANEOUS_ASSIGNMENT',
    innodb_snapshot_isolation = ON`,
};

describe.each(mysqlEngines)('the store on %s', (engine) => {
  let database: Awaited<ReturnType<typeof openDatabase>>;
  let schemas = 0;
  beforeAll(async () => void (database = await openDatabase(engine)));
  afterAll(() => database.drop());

  // `npm test` has the defaults on MySQL, and `npm run test:databases` has the rest.
  if (chosenEngine !== 'mysql')
    storeContract(async (clock) => mysqlStoreOn(openMysqlPool(database.url), clock, `store_${++schemas}`));

  if (chosenEngine)
    describe("with the manual's grants, an odd session and an odd client", () => {
      let url: URL;
      beforeAll(async () => {
        url = new URL(database.url);
        const name = (url.username = url.password = url.pathname.slice(1));
        const [grant] = /^GRANT .* ON shop\.\* .*$/m.exec(readFileSync('docs/guides/databases.md', 'utf8'))!;
        await queryOnce(database.url, `CREATE USER ${name} IDENTIFIED BY '${name}'`);
        await queryOnce(database.url, grant.replaceAll('shop', name));
        await queryOnce(url.href, 'SELECT 1');
      });

      storeContract(async (clock) => {
        const pool = openMysqlPool(url.href, {
          charset: engine === 'mysql' ? 'BINARY' : 'LATIN1_SWEDISH_CI',
          flags: ['-FOUND_ROWS'],
          supportBigNumbers: true,
          bigNumberStrings: true,
          rowsAsArray: true,
          typeCast: (field) => field.string(),
        });
        pool.on('connection', (connection) => {
          void connection.query(`SET time_zone = '+13:00', sql_safe_updates = ON, ${ODD_SESSIONS[engine]}`);
          if (engine === 'mysql')
            void connection.query('SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE');
        });
        // Prisma prepares its statements, for which the server makes other plans.
        Object.assign(pool, { query: pool.execute.bind(pool) });
        return mysqlStoreOn(pool, clock, `odd_${++schemas}`);
      });
    });
});
