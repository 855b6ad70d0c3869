// Runs one round of one workload in a process of its own, and prints its sample as JSON.
import 'reflect-metadata';
import { connect } from 'amqplib';
import pg from 'pg';
import { onMysql, onPostgres } from './app-database.js';
import { drain } from './drain.js';
import type { Assignment, Rig, Sample } from './rig.js';
import { type WorkloadId, WRITERS } from './workloads.js';

const assignment = JSON.parse(process.argv[2] ?? '') as Assignment;
const name = `bench_${assignment.workload.id.replaceAll('-', '_')}`;
const pool = new pg.Pool({ connectionString: assignment.databaseUrl, max: WRITERS, idleTimeoutMillis: 0 });
const fail = (error: Error): never => {
  throw error;
};
pool.on('error', fail).on('connect', (client) => client.on('error', fail));
const channel = await (await connect(assignment.brokerUrl, { noDelay: true })).createConfirmChannel();
const { id, twin } = assignment.workload;
const db = twin ? await onMysql(assignment.mysqlUrl!, name) : onPostgres(pool, name);
const rig: Rig = { ...assignment, name, pool, db, channel };

// A library is loaded only for its own workloads, so that it does not count in the memory of another.
const warren = async (ballast?: 'scheduled' | 'held'): Promise<Sample> =>
  drain(rig, await (await import('./relays/warren.js')).warren(rig, ballast));
const transactional = async (listener: 'polling' | 'replication'): Promise<Sample> =>
  drain(rig, await (await import('./relays/transactional-outbox.js')).transactionalOutbox(rig, listener));

const runs: Record<WorkloadId, () => Promise<Sample>> = {
  'transactional-polling': () => transactional('polling'),
  'transactional-replication': () => transactional('replication'),
  'pg-boss': async () => drain(rig, await (await import('./relays/pg-boss.js')).pgBoss(rig)),
  'graphile-worker': async () =>
    drain(rig, await (await import('./relays/graphile-worker.js')).graphileWorker(rig)),
  warren: async () =>
    twin ? drain(rig, await (await import('./relays/warren-mysql.js')).warrenOnMysql(rig)) : warren(),
  future: () => warren('scheduled'),
  stuck: () => warren('held'),
  tenfold: () => warren(),
  'two-inserts': async () => (await import('./writing.js')).commitRate(rig, 'insert'),
  message: async () => (await import('./writing.js')).commitRate(rig, 'message'),
  'keyed-message': async () => (await import('./writing.js')).commitRate(rig, 'keyed message'),
  'leader-writes': async () => (await import('./writing.js')).commitToHandler(rig, 'leader'),
  'other-writes': async () => (await import('./writing.js')).commitToHandler(rig, 'other'),
  'own-transaction': async () => (await import('./handling.js')).handlerRate(rig, 'own transaction'),
  'inbox-by-hand': async () => (await import('./handling.js')).handlerRate(rig, 'by hand'),
  'inbox-handler': async () => (await import('./handling.js')).handlerRate(rig, 'inbox'),
  'inbox-batch': async () => (await import('./handling.js')).handlerRate(rig, 'batch'),
  unlimited: async () => (await import('./limiting.js')).startRate(rig, undefined),
  'high-limit': async () => (await import('./limiting.js')).startRate(rig, 1_000_000),
  'limit-2000': async () => (await import('./limiting.js')).startRate(rig, 2000),
  'saga-steps': async () => (await import('./handling.js')).sagaRate(rig),
  'finished-sagas': async () => (await import('./handling.js')).sagaRate(rig),
};

// A round that failed may have left messages or a replication slot behind.
await channel.assertQueue(name, { arguments: { 'x-queue-type': 'classic' } });
await channel.purgeQueue(name);
await pool.query('SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE NOT active');

const sample = await runs[(twin ?? id) as WorkloadId]();
process.stdout.write(`\n${JSON.stringify(sample)}`, () => process.exit());
