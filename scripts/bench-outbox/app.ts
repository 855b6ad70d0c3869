import type { INestApplicationContext, Type } from '@nestjs/common';
import { RabbitModule } from 'nestjs-warren';
import { fromPg, RabbitOutboxModule } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { boot } from '../bench/contenders/nest-app.js';
import type { Rig } from './rig.js';
import { POLL_MS } from './workloads.js';

/** Starts an app with the outbox, on the default settings. */
export function startApp(
  rig: Rig,
  relays: boolean,
  providers: Type[] = [],
): Promise<INestApplicationContext> {
  const imports = [
    RabbitModule.forRoot({ url: rig.brokerUrl, serviceName: rig.name }),
    RabbitOutboxModule.forRoot({
      database: fromPg(rig.pool),
      schema: rig.name,
      relay: relays && { pollMs: POLL_MS },
    }),
  ];
  return boot({ failsOnce: false }, { imports, providers });
}

/** A failure ends the process, which rolls the transaction back. */
export async function inTransaction(
  { pool }: Rig,
  work: (tx: pg.PoolClient) => Promise<unknown>,
): Promise<void> {
  const tx = await pool.connect();
  await tx.query('BEGIN');
  await work(tx);
  await tx.query('COMMIT');
  tx.release();
}

/** Makes an empty table that stands for the app's own data. */
export async function emptyTable({ pool, name }: Rig, table: string): Promise<string> {
  await pool.query(`DROP TABLE IF EXISTS ${name}.${table};
    CREATE TABLE ${name}.${table} (id bigint PRIMARY KEY, body text NOT NULL)`);
  return `${name}.${table}`;
}

/** Leaves a table that was just filled as an old one would be, so that no clean-up falls into the measurement. */
export async function settleTable({ pool }: Rig, table: string): Promise<void> {
  await pool.query(`VACUUM ANALYZE ${table}`);
  await pool.query('CHECKPOINT');
}
