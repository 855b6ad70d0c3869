import { setTimeout as sleep } from 'node:timers/promises';
import { Consumer } from 'nestjs-warren';
import { Outbox } from 'nestjs-warren/outbox';
import type { Order } from '../bench/contender.js';
import { emptyTable, inTransaction, startApp } from './app.js';
import {
  afterWarmUp,
  expectOrders,
  expectRows,
  isEmpty,
  makeOrder,
  type Rig,
  type Sample,
  timed,
  until,
} from './rig.js';
import { KEYS, POLL_MS, WRITERS } from './workloads.js';

/** Commits an order and a second row in each transaction. The relay runs afterwards, only to check the messages. */
export async function commitRate(rig: Rig, second: 'insert' | 'message' | 'keyed message'): Promise<Sample> {
  const outbox = (await startApp(rig, false)).get(Outbox);
  return afterWarmUp(rig, async (count) => {
    // The baseline's table is new in each pass, so the outbox starts without the warm-up's dead rows too.
    await rig.db.rows(`TRUNCATE ${rig.db.table('outbox')}`);
    const [orders, events] = [await emptyTable(rig, 'orders'), await emptyTable(rig, 'events')];
    const save = (order: Order): Promise<void> =>
      inTransaction(rig, async (tx) => {
        const insert = (table: string): Promise<unknown> => rig.db.insert(tx, table, order);
        await insert(orders);
        if (second === 'insert') return insert(events);
        return outbox
          .in(tx)
          .send(rig.name, order, second === 'message' ? undefined : { key: order.id % KEYS });
      });
    let next = 0;
    const writer = async (): Promise<void> => {
      while (next < count) await save(makeOrder(next++));
    };
    const sample = await timed(count, () => Promise.all(Array.from({ length: WRITERS }, writer)));
    await expectRows(rig, second === 'insert' ? events : orders, count);
    if (second === 'insert') return sample;
    const relay = await startApp(rig, true);
    await until(() => isEmpty(rig, rig.db.table('outbox')));
    await relay.close();
    await expectOrders(rig, count, false);
    return sample;
  });
}

/** Times single messages from just before their `COMMIT` to the start of their handler, with the relay at rest. */
export async function commitToHandler(rig: Rig, writer: 'leader' | 'other'): Promise<Sample> {
  const handledAt = new Map<number, number>();
  class Orders {
    @Consumer({ queue: rig.name })
    take({ id }: Order): void {
      handledAt.set(id, performance.now());
    }
  }
  const leader = await startApp(rig, true, [Orders]);
  const outbox = (writer === 'leader' ? leader : await startApp(rig, false)).get(Outbox);
  async function latencyOf(id: number): Promise<number> {
    let committedAt = 0;
    await inTransaction(rig, async (tx) => {
      await outbox.in(tx).send(rig.name, makeOrder(id), { key: id });
      committedAt = performance.now();
    });
    await until(() => handledAt.has(id));
    return handledAt.get(id)! - committedAt;
  }

  const { count } = rig.workload;
  const latenciesMs: number[] = [];
  await latencyOf(count);
  const sample = await timed(count, async () => {
    for (let id = 0; id < count; id++) {
      // The relay has slowed to its poll interval by then, and the commits spread evenly over one interval.
      await sleep(POLL_MS * (2 + id / count));
      latenciesMs.push(await latencyOf(id));
    }
  });
  await leader.close();
  return { ...sample, latenciesMs };
}
