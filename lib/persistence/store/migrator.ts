import type { Clock } from '../../primitives/clock.js';
import { errorText, RabbitError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import { databaseError, type SchemaStore } from './store.js';

export const DEFAULT_SCHEMA = 'warren';

const PATIENCE_MS = 300_000;
const MAX_PAUSE_MS = 2000;

/** One schema's migrations, and how its database runs them. */
interface Migrations {
  readonly name: string;
  readonly clock: Clock;
  readonly dialect: Record<'isLockTimeout' | 'isConflict', (error: unknown) => boolean>;
  /** The subcommand of `warren db` that prints the statements. */
  readonly sqlCommand: string;
  /** The statements of each version. Each may be run again, and by several instances at once. */
  readonly versions: readonly (readonly string[])[];
  run(statement: string): Promise<unknown>;
  /** The version of the tables in the database, or 0 when there are none. */
  installedVersion(): Promise<number>;
}

export class Migrator implements SchemaStore {
  readonly version: number;

  constructor(private readonly migrations: Migrations) {
    this.version = migrations.versions.length;
  }

  async migrate(log?: Pick<Log, 'warn'>): Promise<number> {
    const { name, versions, dialect, sqlCommand } = this.migrations;
    const found = await this.installedVersion();
    for (const [index, statements] of versions.entries()) {
      if (index < found) continue;
      try {
        for (const statement of statements) await this.runPatiently(statement, log);
      } catch (cause) {
        // Above READ COMMITTED, an instance that waited for a lock cannot see that another has done the work.
        if ((await this.installedVersion()) > index) continue;
        const remedy = dialect.isLockTimeout(cause)
          ? 'try again when the backup or the long transaction that uses its tables has ended'
          : `let a user who may create tables run the SQL that ${this.commandFor(sqlCommand)} prints`;
        const message = `The schema "${name}" cannot be migrated: ${errorText(cause)}; ${remedy}`;
        throw new RabbitError(dialect.isLockTimeout(cause) ? 'DATABASE' : 'CONFIG', message, { cause });
      }
    }
    return found;
  }

  async requireMigrated(): Promise<void> {
    const { name, sqlCommand } = this.migrations;
    const found = await this.installedVersion();
    if (found >= this.version) return;
    const state =
      found === 0 ? 'has no outbox tables' : `has version ${found}, and ${this.version} is needed`;
    const remedy = `run ${this.commandFor('migrate')}, or the SQL that ${this.commandFor(sqlCommand)} prints`;
    throw new RabbitError('CONFIG', `The schema "${name}" ${state}; ${remedy}`);
  }

  private installedVersion(): Promise<number> {
    return this.migrations.installedVersion().catch((cause: unknown) => {
      throw databaseError('The outbox cannot read its database', cause);
    });
  }

  /** A migration gives up its wait for a table soon, so that the app's writes do not pile up behind it, and tries again. */
  private async runPatiently(statement: string, log?: Pick<Log, 'warn'>): Promise<void> {
    const { name, clock, dialect } = this.migrations;
    const giveUpAt = clock.elapsed() + PATIENCE_MS;
    for (let tries = 1; ; tries++) {
      try {
        await this.migrations.run(statement);
        return;
      } catch (error) {
        const isWaiting = dialect.isLockTimeout(error);
        if (!(isWaiting || dialect.isConflict(error)) || clock.elapsed() > giveUpAt) throw error;
        if (tries === 1 && isWaiting)
          log?.warn(
            `The migration of the schema "${name}" waits for a lock, as behind a backup or a long transaction. Next: further tries, for up to five minutes.`,
          );
        await clock.sleep(clock.random() * MAX_PAUSE_MS);
      }
    }
  }

  private commandFor(command: string): string {
    const { name } = this.migrations;
    return `"warren db ${command}${name === DEFAULT_SCHEMA ? '' : ` --schema ${name}`}"`;
  }
}
