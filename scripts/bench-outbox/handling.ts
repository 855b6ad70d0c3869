import type { Type } from '@nestjs/common';
import { defineEvent, EventHandler, type MessageContext, Publisher } from 'nestjs-warren';
import { Saga, type SagaContext, SagaStart, SagaStep } from 'nestjs-warren/sagas';
import type { Order } from '../bench/contender.js';
import type { Connection } from './app-database.js';
import { emptyTable, inTransaction, settleTable, startApp } from './app.js';
import { afterWarmUp, expectRows, isEmpty, makeOrder, type Rig, type Sample, timed, until } from './rig.js';

/** Every handler's concurrency, which is below the inbox's own limit on this pool. */
const TRANSACTIONS = 5;
const PREFETCH = 50;
const BATCH = { size: 100, waitMs: 20 };

interface Handling {
  readonly provider: Type;
  /** Empties the tables, and puts the messages in the queue. */
  fill(publisher: Publisher, count: number): Promise<unknown>;
  /** The number of handler calls since the last `fill`. */
  calls(): number;
  /** The rows that show the messages' effect, and how many of them there must be. */
  effect(count: number): [from: string, rows: number];
}

/** Measures an app that starts on a full queue, until the last transaction has committed. */
async function handle(rig: Rig, handling: Handling): Promise<Sample> {
  await (await startApp(rig, false, [handling.provider])).close();
  const publisher = (await startApp(rig, false)).get(Publisher);
  return afterWarmUp(rig, async (count) => {
    await rig.db.rows(`TRUNCATE ${rig.db.table('inbox')}`);
    await handling.fill(publisher, count);
    const app = await startApp(rig, false, [handling.provider]);
    const sample = await timed(count, () => until(() => handling.calls() >= count && rig.db.isIdle()));
    await app.close();
    await expectRows(rig, ...handling.effect(count));
    return sample;
  });
}

async function inWindows(count: number, emit: (order: Order) => Promise<unknown>): Promise<void> {
  for (let from = 0; from < count; from += 500)
    await Promise.all(
      Array.from({ length: Math.min(500, count - from) }, (_, index) => emit(makeOrder(from + index))),
    );
}

/**
 * Each message inserts one row, in a transaction that the handler opens or in the inbox's. A batch uses one statement. The
 * hand-written inbox only inserts the message's id first.
 */
export function handlerRate(
  rig: Rig,
  way: 'own transaction' | 'by hand' | 'inbox' | 'batch',
): Promise<Sample> {
  const Placed = defineEvent<Order>(`${rig.name}.placed`, { exchange: 'bench' });
  let calls = 0;
  class Ledger {
    @EventHandler(Placed, { inbox: way === 'inbox', concurrency: TRANSACTIONS, prefetch: PREFETCH })
    async add(order: Order, ctx: unknown): Promise<void> {
      const insert = (tx: Connection): Promise<unknown> => rig.db.insert(tx, `${rig.name}.ledger`, order);
      const { messageId, transaction } = ctx as MessageContext;
      const insertOnce = async (tx: Connection): Promise<unknown> => {
        const sql = `INSERT INTO ${rig.name}.handled VALUES ($1) ON CONFLICT DO NOTHING`;
        const { rowCount } = (await tx.query(sql, [messageId])) as { rowCount: number };
        return rowCount > 0 && insert(tx);
      };
      await (way === 'inbox'
        ? insert(transaction as Connection)
        : inTransaction(rig, way === 'by hand' ? insertOnce : insert));
      calls++;
    }
  }
  class BatchLedger {
    @EventHandler(Placed, { inbox: true, batch: BATCH, concurrency: TRANSACTIONS })
    async add(orders: Order[], contexts: MessageContext[]): Promise<void> {
      await (contexts[0]!.transaction as Connection).query(
        `INSERT INTO ${rig.name}.ledger SELECT * FROM unnest($1::bigint[], $2::text[])`,
        [orders.map(({ id }) => id), orders.map((order) => JSON.stringify(order))],
      );
      calls += orders.length;
    }
  }
  return handle(rig, {
    provider: way === 'batch' ? BatchLedger : Ledger,
    async fill(publisher, count) {
      calls = 0;
      await emptyTable(rig, 'ledger');
      if (way === 'by hand')
        await rig.pool.query(`DROP TABLE IF EXISTS ${rig.name}.handled;
          CREATE TABLE ${rig.name}.handled (id text PRIMARY KEY, handled_at timestamptz NOT NULL DEFAULT now());
          CREATE INDEX ON ${rig.name}.handled (handled_at)`);
      await inWindows(count, (order) => publisher.emit(Placed, order));
    },
    calls: () => calls,
    effect: (count) => [`${rig.name}.ledger`, count],
  });
}

/** Half of the messages start a saga and store the order as its state. The other half complete those sagas. */
export function sagaRate(rig: Rig): Promise<Sample> {
  const { name, pool } = rig;
  const [Placed, Paid] = [
    defineEvent<Order>(`${name}.placed`, { exchange: 'bench' }),
    defineEvent<Order>(`${name}.paid`, { exchange: 'bench' }),
  ];
  const measured = `${name}.sagas WHERE key > '"order' AND key < '"ordes'`;
  let calls = 0;
  // At a tiny size a step can overtake its start, and should not wait long for its next try.
  @Saga('checkout', {
    concurrency: TRANSACTIONS,
    prefetch: PREFETCH,
    retry: { maxAttempts: 20, delaysMs: [100] },
  })
  class Checkout {
    @SagaStart(Placed, ({ id }) => `order-${id}`)
    placed(order: Order, saga: SagaContext<Order>): void {
      saga.state = order;
      calls++;
    }

    @SagaStep(Paid, ({ id }) => `order-${id}`)
    paid(_: Order, saga: SagaContext<Order>): void {
      saga.complete();
      calls++;
    }
  }
  return handle(rig, {
    provider: Checkout,
    async fill(publisher, count) {
      calls = 0;
      await pool.query(`DELETE FROM ${measured}`);
      if (rig.workload.ballast && (await isEmpty(rig, `${name}.sagas`)))
        await addFinishedSagas(rig, rig.workload.ballast);
      for (const event of [Placed, Paid]) await inWindows(count / 2, (order) => publisher.emit(event, order));
    },
    calls: () => calls,
    effect: (count) => [`${measured} AND completed_at IS NOT NULL`, count / 2],
  });
}

async function addFinishedSagas(rig: Rig, count: number): Promise<void> {
  await rig.pool.query(
    `INSERT INTO ${rig.name}.sagas (started_at, updated_at, completed_at, owner, name, key, state)
    SELECT now(), now(), clock_timestamp(), $1, '"checkout"', to_json('finished-' || n), $2 FROM generate_series(1, ${count}) n`,
    [rig.name, JSON.stringify(makeOrder(0))],
  );
  await settleTable(rig, `${rig.name}.sagas`);
}
