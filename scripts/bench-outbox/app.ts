import type { INestApplicationContext, Type } from '@nestjs/common';
import { RabbitModule } from 'nestjs-warren';
import { RabbitOutboxModule } from 'nestjs-warren/outbox';
import { boot } from '../bench/contenders/nest-app.js';
import type { Connection } from './app-database.js';
import type { Rig } from './rig.js';
import { POLL_MS } from './workloads.js';

/** Starts an app with the outbox, on the default settings. */
export async function startApp(
  rig: Rig,
  relays: boolean,
  providers: Type[] = [],
): Promise<INestApplicationContext> {
  const imports = [
    RabbitModule.forRoot({ url: rig.brokerUrl, serviceName: rig.name }),
    RabbitOutboxModule.forRoot({
      database: await rig.db.open(),
      schema: rig.name,
      relay: relays && { pollMs: POLL_MS },
    }),
  ];
  return boot({ failsOnce: false }, { imports, providers });
}

/** A failure ends the process, which rolls the transaction back. */
export async function inTransaction({ db }: Rig, work: (tx: Connection) => Promise<unknown>): Promise<void> {
  const tx = await db.connect();
  await tx.query('BEGIN');
  await work(tx);
  await tx.query('COMMIT');
  tx.release();
}

/** Makes an empty table that stands for the app's own data. */
export async function emptyTable({ db, name }: Rig, table: string): Promise<string> {
  await db.rows(`DROP TABLE IF EXISTS ${name}.${table}`);
  await db.rows(`CREATE TABLE ${name}.${table} (id bigint PRIMARY KEY, body text NOT NULL)`);
  return `${name}.${table}`;
}

/** Leaves a table that was just filled as an old one would be, so that no clean-up falls into the measurement. */
export async function settleTable({ pool }: Rig, table: string): Promise<void> {
  await pool.query(`VACUUM ANALYZE ${table}`);
  await pool.query('CHECKPOINT');
}
