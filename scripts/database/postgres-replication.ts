import { type DatabaseServer, type DatabaseServerOptions, queryOnce } from './database-server.js';
import { startLocalPostgres } from './local-postgres.js';
import { type Replication, waitForRow } from './replication.js';

/** Replication must outlast a lag of any length, and go on soon after the primary has restarted. */
const SETTINGS = {
  wal_keep_size: '1GB',
  wal_sender_timeout: '0',
  wal_receiver_timeout: '0',
  wal_retrieve_retry_interval: '200ms',
};

async function configure({ url }: DatabaseServer, assignment: string): Promise<void> {
  await queryOnce(url, `ALTER SYSTEM SET ${assignment}`);
  await queryOnce(url, 'SELECT pg_reload_conf()');
}

export const postgresReplication = (programs: string, { settings }: DatabaseServerOptions): Replication => ({
  start: (primaryUrl) => startLocalPostgres(programs, { settings: { ...SETTINGS, ...settings } }, primaryUrl),
  async catchUp(primary, replica) {
    const [written] = await queryOnce<{ lsn: string }>(primary.url, 'SELECT pg_current_wal_lsn() AS lsn');
    await waitForRow(
      'the replica to catch up',
      replica,
      `WHERE pg_last_wal_replay_lsn() >= '${written!.lsn}'`,
    );
  },
  async makeSynchronous(primary) {
    await configure(primary, "synchronous_standby_names = '*'");
    await waitForRow('a synchronous replica', primary, "FROM pg_stat_replication WHERE sync_state = 'sync'");
  },
  /** Each session's next transaction is read-only. One that is open may still commit. */
  async refuseWrites(server) {
    await configure(server, 'default_transaction_read_only = on');
    await waitForRow('a read-only server', server, "WHERE current_setting('transaction_read_only') = 'on'");
  },
  async promote({ url }) {
    const [promotion] = await queryOnce<{ done: boolean }>(url, 'SELECT pg_promote(true, 120) AS done');
    if (!promotion!.done) throw new Error('The replica was not promoted within two minutes.');
  },
});
