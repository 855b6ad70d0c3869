import { Outbox, type OutboxWriter } from 'nestjs-warren/outbox';
import { inTransaction, settleTable, startApp } from '../app.js';
import type { Relay } from '../drain.js';
import { expectRows, isEmpty, makeOrder, ordersSql, type Rig, until } from '../rig.js';

/** Relays on the default settings, in the order of each key. `ballast` says where the workload's other rows lie. */
export async function warren(rig: Rig, ballast?: 'scheduled' | 'held'): Promise<Relay> {
  const { name, pool } = rig;
  const table = `${name}.outbox`;
  const envelope = await envelopeOf(rig, (writer) => writer.send(name, makeOrder(0)));
  const start = async (): Promise<() => Promise<void>> => {
    const app = await startApp(rig, true);
    return () => app.close();
  };
  const rows = rig.workload.ballast ?? 0;
  if (ballast && (await isEmpty(rig, `${name}.${ballast}`))) {
    if (ballast === 'scheduled') {
      await pool.query(
        `INSERT INTO ${name}.scheduled (owner, due_at, schedule_id, envelope, body)
        SELECT $1, now() + interval '1 day' + n * interval '1 second', to_json(n::text), $2, convert_to(payload, 'UTF8')
        FROM ${ordersSql(rows)}`,
        [name, envelope],
      );
    } else {
      // No queue is bound to this route, so the broker returns the first message and the relay holds the others.
      const unroutable = await envelopeOf(rig, (writer) =>
        writer.publish('amq.direct', 'nowhere', makeOrder(0), { mandatory: true }),
      );
      await copyRows(rig, unroutable, rows, `'stuck'::text`);
      const stop = await start();
      await until(() => isEmpty(rig, table));
      await stop();
    }
    await settleTable(rig, `${name}.${ballast}`);
  }
  return {
    table,
    unsent: 'true',
    keepsOrder: true,
    seed: (count) => copyRows(rig, envelope, count, 'key'),
    start,
    check: ballast && (() => expectRows(rig, `${name}.${ballast}`, rows)),
  };
}

/** Writes one message as an app would, and takes its stored envelope out of the table again. */
async function envelopeOf(rig: Rig, write: (writer: OutboxWriter) => Promise<unknown>): Promise<string> {
  const app = await startApp(rig, false);
  await rig.pool.query(`TRUNCATE ${rig.name}.outbox`);
  await inTransaction(rig, (tx) => write(app.get(Outbox).in(tx)));
  await app.close();
  const { rows } = await rig.pool.query<{ envelope: string }>(
    `DELETE FROM ${rig.name}.outbox RETURNING envelope`,
  );
  return rows[0]!.envelope;
}

/** One statement numbers its rows in order, so the triggers that order concurrent commits can be skipped. */
function copyRows(rig: Rig, envelope: string, count: number, keySql: string): Promise<void> {
  return inTransaction(rig, async (tx) => {
    await tx.query('SET LOCAL session_replication_role = replica');
    await tx.query(
      `INSERT INTO ${rig.name}.outbox (owner, key, envelope, body)
      SELECT $1, to_json(${keySql}), replace($2, '@id', md5(n::text)::uuid::text), convert_to(payload, 'UTF8') FROM ${ordersSql(count)}`,
      // Each row gets ids of its own.
      [rig.name, envelope.replaceAll(/[\da-f-]{36}/g, '@id')],
    );
  });
}
