import { setTimeout as sleep } from 'node:timers/promises';
import type { ConfirmChannel } from 'amqplib';
import type pg from 'pg';
import { type Order, orderMaker } from '../bench/contender.js';
import { peakMib } from '../bench/peak-memory.js';
import { Stopwatch } from '../bench/stopwatch.js';
import type { AppDatabase } from './app-database.js';
import { BODY_BYTES, KEYS, type Workload } from './workloads.js';

/** What the main process tells the process that runs one workload. */
export interface Assignment {
  readonly workload: Workload;
  readonly brokerUrl: string;
  readonly databaseUrl: string;
  /** Set when a workload on MySQL has been chosen. */
  readonly mysqlUrl: string | undefined;
}

export interface Rig extends Assignment {
  /** The name of the workload's schema, queue and service. The schema stays from round to round. */
  readonly name: string;
  readonly pool: pg.Pool;
  /** The server of `pool`, or MySQL for a workload that runs there. */
  readonly db: AppDatabase;
  readonly channel: ConfirmChannel;
}

export interface Sample {
  readonly rate: number;
  readonly cpuMicros: number;
  readonly peakMib: number;
  readonly latenciesMs?: readonly number[];
}

export const makeOrder = orderMaker(BODY_BYTES);

/** A `FROM` item with the columns `n`, `key` and `payload`. The payloads are those that `makeOrder` gives. */
export function ordersSql(count: number): string {
  const rest = JSON.stringify(makeOrder(0)).replace('{"id":0', '');
  return `(SELECT n, (n % ${KEYS})::text AS key, '{"id":' || n || '${rest}' AS payload
    FROM generate_series(0, ${count - 1}) n) orders`;
}

/** The main process ends a workload that waits for too long. */
export async function until(isDone: () => boolean | Promise<boolean>): Promise<void> {
  while (!(await isDone())) await sleep(10);
}

export async function isEmpty({ db }: Rig, from: string): Promise<boolean> {
  return (await db.rows(`SELECT 1 FROM ${from} LIMIT 1`)).length === 0;
}

export async function expectRows({ db }: Rig, from: string, expected: number): Promise<void> {
  const [row] = await db.rows<{ count: unknown }>(`SELECT count(*) AS count FROM ${from}`);
  if (Number(row?.count) !== expected)
    throw new Error(`${from} has ${Number(row?.count)} rows, not ${expected}`);
}

export async function timed(count: number, work: () => Promise<unknown>): Promise<Sample> {
  const stopwatch = new Stopwatch(undefined);
  stopwatch.resume();
  await work();
  const { seconds, cpuSeconds } = stopwatch.stop();
  return { rate: count / seconds, cpuMicros: (cpuSeconds * 1e6) / count, peakMib: peakMib() };
}

/** Runs another pass first, so that the measured one finds compiled code and open connections. */
export async function afterWarmUp(
  { workload }: Rig,
  pass: (count: number) => Promise<Sample>,
): Promise<Sample> {
  await pass(Math.min(workload.count, 10_000));
  return pass(workload.count);
}

/** Empties the queue with plain amqplib. Throws unless each order is there exactly once, and in its key's order if asked. */
export async function expectOrders({ channel, name }: Rig, count: number, isOrdered: boolean): Promise<void> {
  const { messageCount } = await channel.checkQueue(name);
  if (messageCount !== count) throw new Error(`${messageCount} messages arrived, not ${count}`);
  const ids: number[] = [];
  const { consumerTag } = await channel.consume(
    name,
    (message) => message && ids.push((JSON.parse(message.content.toString()) as Order).id),
    { noAck: true },
  );
  await until(() => ids.length >= count);
  await channel.cancel(consumerTag);
  const distinct = new Set(ids).size;
  if (distinct !== count) throw new Error(`Only ${distinct} of ${count} messages arrived`);
  if (!isOrdered) return;
  const lastOfKey = new Map<number, number>();
  for (const id of ids) {
    const last = lastOfKey.get(id % KEYS) ?? -1;
    if (id < last) throw new Error(`Message ${last} overtook message ${id}, which has the same key`);
    lastOfKey.set(id % KEYS, id);
  }
}
