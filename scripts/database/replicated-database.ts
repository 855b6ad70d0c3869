import { waitFor } from '../broker/readiness.js';
import { TcpProxy } from '../broker/tcp-proxy.js';
import { type DatabaseServer, type DatabaseServerOptions, queryOnce } from './database-server.js';
import { localPrograms } from './installation.js';
import { startLocalPostgres } from './local-postgres.js';

/** Replication must outlast a lag of any length, and go on soon after the primary has restarted. */
const REPLICATION_SETTINGS = {
  wal_keep_size: '1GB',
  wal_sender_timeout: '0',
  wal_receiver_timeout: '0',
  wal_retrieve_retry_interval: '200ms',
};

type StartServer = (primaryUrl?: string) => Promise<DatabaseServer>;

interface Replica {
  readonly server: DatabaseServer;
  /** Carries the primary's log to the replica. */
  readonly link: TcpProxy;
}

export interface FailoverOptions {
  /**
   * What becomes of the sessions on the old primary. With `'closed'`, the default, they end with that server. With
   * `'half-open'` their clients hear nothing more. With `'read-only'` the server runs on and refuses their writes.
   */
  readonly oldSessions?: 'closed' | 'half-open' | 'read-only';
  /** Runs when the old primary takes no more writes and the replica has not been promoted. */
  readonly beforePromotion?: (replica: DatabaseServer) => Promise<void>;
}

/** A primary and an asynchronous streaming replica behind one address, as a managed PostgreSQL has them. */
export class ReplicatedDatabase {
  /** The servers that a failover has replaced. They keep their data, and can be started to see what was lost. */
  readonly formerPrimaries: DatabaseServer[] = [];
  private replica: Replica | undefined;

  private constructor(
    private readonly startServer: StartServer,
    private current: DatabaseServer,
    /** Leads new connections to the current primary, and can break the open ones. */
    readonly proxy: TcpProxy,
  ) {}

  static async start(options: DatabaseServerOptions = {}): Promise<ReplicatedDatabase> {
    const programs = await localPrograms('postgres', options.log ?? console.error);
    const settings = { ...REPLICATION_SETTINGS, ...options.settings };
    const startServer: StartServer = (primaryUrl) => startLocalPostgres(programs, { settings }, primaryUrl);
    const primary = await startServer();
    const database = new ReplicatedDatabase(startServer, primary, await TcpProxy.start(primary.url));
    try {
      await database.addReplica();
      return database;
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  /** The address for apps, which stays the same through a failover. */
  get url(): string {
    return this.proxy.url;
  }

  /** The server that takes writes now. Its own `url` goes past the proxy. */
  get primary(): DatabaseServer {
    return this.current;
  }

  /** Gives the primary a new replica after a failover has used up the last. It does nothing while there is one. */
  async addReplica(): Promise<void> {
    if (this.replica) return;
    const link = await TcpProxy.start(this.current.url);
    try {
      this.replica = { link, server: await this.startServer(link.url) };
    } catch (error) {
      link.close();
      throw error;
    }
  }

  /** Ends a lag, and resolves when the replica has all that was committed before the call. */
  async catchUp(): Promise<void> {
    const { server, link } = this.requireReplica();
    await link.resume();
    const [written] = await queryOnce<{ lsn: string }>(
      this.current.url,
      'SELECT pg_current_wal_lsn() AS lsn',
    );
    await waitForRow(
      'the replica to catch up',
      server,
      `WHERE pg_last_wal_replay_lsn() >= '${written!.lsn}'`,
    );
  }

  /** The replica gets all that was committed before the call, and nothing that is committed after it has resolved. */
  async lag(): Promise<void> {
    await this.catchUp();
    this.requireReplica().link.refuse();
  }

  /** From now on a commit waits for the replica, so that a failover loses none that a client has seen. */
  async replicateSynchronously(): Promise<void> {
    await queryOnce(this.current.url, "ALTER SYSTEM SET synchronous_standby_names = '*'");
    await queryOnce(this.current.url, 'SELECT pg_reload_conf()');
    await waitForRow(
      'a synchronous replica',
      this.current,
      "FROM pg_stat_replication WHERE sync_state = 'sync'",
    );
  }

  /** Promotes the replica and sends new connections to it. What the replica had not received is lost. */
  async failOver({ oldSessions = 'closed', beforePromotion }: FailoverOptions = {}): Promise<void> {
    const { server, link } = this.requireReplica();
    if (oldSessions === 'half-open') this.proxy.leaveHalfOpen();
    if (oldSessions === 'read-only') await refuseWrites(this.current);
    else await this.current.kill();
    link.close();
    await beforePromotion?.(server);
    const [promotion] = await queryOnce<{ done: boolean }>(
      server.url,
      'SELECT pg_promote(true, 120) AS done',
    );
    if (!promotion!.done) throw new Error('The replica was not promoted within two minutes.');
    this.formerPrimaries.push(this.current);
    this.current = server;
    this.replica = undefined;
    this.proxy.redirect(server.url);
  }

  /** Ends every server and deletes its data. */
  async close(): Promise<void> {
    this.proxy.close();
    this.replica?.link.close();
    await Promise.all(
      [this.current, this.replica?.server, ...this.formerPrimaries].map(async (one) => one?.close()),
    );
  }

  private requireReplica(): Replica {
    if (!this.replica) throw new Error('The replica has been promoted. Call addReplica() for another.');
    return this.replica;
  }
}

/** Each session's next transaction is read-only. One that is open may still commit. */
async function refuseWrites(server: DatabaseServer): Promise<void> {
  await queryOnce(server.url, 'ALTER SYSTEM SET default_transaction_read_only = on');
  await queryOnce(server.url, 'SELECT pg_reload_conf()');
  await waitForRow('a read-only server', server, "WHERE current_setting('transaction_read_only') = 'on'");
}

function waitForRow(what: string, { url }: DatabaseServer, clauses: string): Promise<void> {
  return waitFor(what, async () => {
    if ((await queryOnce(url, `SELECT ${clauses}`)).length === 0) throw new Error(`No row ${clauses}`);
  });
}
