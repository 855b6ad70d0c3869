import { TcpProxy } from '../broker/tcp-proxy.js';
import type { DatabaseServer, DatabaseServerOptions } from './database-server.js';
import { localPrograms } from './installation.js';
import { mysqlReplication } from './mysql-replication.js';
import { postgresReplication } from './postgres-replication.js';
import type { Replication } from './replication.js';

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

/** A primary and an asynchronous streaming replica behind one address, as a managed database has them. */
export class ReplicatedDatabase {
  /** The servers that a failover has replaced. They keep their data, and can be started to see what was lost. */
  readonly formerPrimaries: DatabaseServer[] = [];
  private replica: Replica | undefined;

  private constructor(
    private readonly replication: Replication,
    private current: DatabaseServer,
    /** Leads new connections to the current primary, and can break the open ones. */
    readonly proxy: TcpProxy,
  ) {}

  static async start(options: DatabaseServerOptions = {}): Promise<ReplicatedDatabase> {
    const { engine = 'postgres', log = console.error } = options;
    const programs = await localPrograms(engine, log);
    const replication =
      engine === 'postgres'
        ? postgresReplication(programs, options)
        : mysqlReplication(engine, programs, options);
    const primary = await replication.start();
    const database = new ReplicatedDatabase(replication, primary, await TcpProxy.start(primary.url));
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
      this.replica = { link, server: await this.replication.start(link.url) };
    } catch (error) {
      link.close();
      throw error;
    }
  }

  /** Ends a lag, and resolves when the replica has all that was committed before the call. */
  async catchUp(): Promise<void> {
    const { server, link } = this.requireReplica();
    await link.resume();
    await this.replication.catchUp(this.current, server);
  }

  /** The replica gets all that was committed before the call, and nothing that is committed after it has resolved. */
  async lag(): Promise<void> {
    await this.catchUp();
    this.requireReplica().link.refuse();
  }

  /** From now on a commit waits for the replica, so that a failover loses none that a client has seen. */
  async replicateSynchronously(): Promise<void> {
    if (!this.replication.makeSynchronous) throw new Error('Only PostgreSQL replicates synchronously here.');
    await this.replication.makeSynchronous(this.current);
  }

  /** Promotes the replica and sends new connections to it. What the replica had not received is lost. */
  async failOver({ oldSessions = 'closed', beforePromotion }: FailoverOptions = {}): Promise<void> {
    const { server, link } = this.requireReplica();
    if (oldSessions === 'half-open') this.proxy.leaveHalfOpen();
    if (oldSessions === 'read-only') await this.replication.refuseWrites(this.current);
    else await this.current.kill();
    link.close();
    await beforePromotion?.(server);
    await this.replication.promote(server);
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
