import { type DatabaseServerOptions, queryOnce } from './database-server.js';
import { startLocalMysql } from './local-mysql.js';
import { type Replication, waitForRow } from './replication.js';

const ENGINES = {
  mysql: {
    settings: { 'replica-parallel-workers': '0' },
    change: 'CHANGE REPLICATION SOURCE TO GET_SOURCE_PUBLIC_KEY = 1, SOURCE_RETRY_COUNT = 100000,',
    prefix: 'SOURCE',
    readOnly: 'super_read_only',
  },
  mariadb: {
    settings: { 'log-slave-updates': '1', 'binlog-format': 'ROW' },
    change: 'CHANGE MASTER TO',
    prefix: 'MASTER',
    readOnly: 'read_only',
  },
};

/** Every server logs all that it has applied, so a new replica starts empty and replays the whole history. */
export function mysqlReplication(
  engine: keyof typeof ENGINES,
  programs: string,
  options: DatabaseServerOptions,
): Replication {
  const { settings, change, prefix, readOnly } = ENGINES[engine];
  let [servers, marks] = [0, 0];
  const setUp = (primaryUrl: string | undefined): string[] => {
    if (!primaryUrl) {
      const bindRoot = engine === 'mariadb' ? ["REVOKE READ_ONLY ADMIN ON *.* FROM root@'%'"] : [];
      return [
        'CREATE DATABASE replication',
        'CREATE TABLE replication.marks (mark int PRIMARY KEY)',
        ...bindRoot,
      ];
    }
    const { port, password } = new URL(primaryUrl);
    const source = [
      "HOST = '127.0.0.1'",
      `PORT = ${port}`,
      "USER = 'root'",
      `PASSWORD = '${password}'`,
      'CONNECT_RETRY = 1',
    ];
    return [`${change} ${source.map((option) => `${prefix}_${option}`).join(', ')}`, 'START REPLICA'];
  };
  return {
    async start(primaryUrl) {
      const own = { ...settings, 'log-bin': 'binlog', 'server-id': String(++servers), ...options.settings };
      const server = await startLocalMysql(engine, programs, { settings: own }, primaryUrl);
      try {
        for (const sql of setUp(primaryUrl)) await queryOnce(server.url, sql);
        return server;
      } catch (error) {
        await server.close();
        throw error;
      }
    },
    async catchUp(primary, replica) {
      const mark = ++marks;
      await queryOnce(primary.url, `INSERT INTO replication.marks VALUES (${mark})`);
      await waitForRow('the replica to catch up', replica, `FROM replication.marks WHERE mark = ${mark}`);
    },
    async refuseWrites({ url }) {
      await queryOnce(url, `SET GLOBAL ${readOnly} = ON`);
    },
    async promote({ url }) {
      for (const sql of ['STOP REPLICA', 'RESET REPLICA ALL']) await queryOnce(url, sql);
    },
  };
}
