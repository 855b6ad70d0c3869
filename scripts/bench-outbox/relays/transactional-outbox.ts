import {
  createReplicationFullConcurrencyController,
  DatabaseSetup,
  type GeneralMessageHandler,
  getDisabledLogger,
  initializePollingMessageListener,
  initializeReplicationMessageListener,
} from 'pg-transactional-outbox';
import type { Relay } from '../drain.js';
import { ordersSql, type Rig, until } from '../rig.js';
import { confirmedSender } from './confirmed-sender.js';

/** Each message holds a connection until its confirm. */
const CONNECTIONS = 32;
const BATCH_SIZE = 500;

/** All messages run in parallel, the protections that cost statements are off, and a batch has its full size at once. */
export async function transactionalOutbox(rig: Rig, listener: 'polling' | 'replication'): Promise<Relay> {
  const { name, pool, databaseUrl: connectionString } = rig;
  const send = await confirmedSender(rig);
  const handler: GeneralMessageHandler = { handle: ({ id, payload }) => send(id, payload) };
  const table = `${name}.outbox`;
  const setup = {
    outboxOrInbox: 'outbox',
    database: 'postgres',
    schema: name,
    table: 'outbox',
    listenerRole: 'postgres',
    nextMessagesName: 'next_messages',
  } as const;
  const config = {
    outboxOrInbox: 'outbox',
    dbListenerConfig: { connectionString },
    dbHandlerConfig: { connectionString, max: CONNECTIONS },
    settings: {
      dbSchema: name,
      dbTable: 'outbox',
      enableMaxAttemptsProtection: false,
      enablePoisonousMessageProtection: false,
      messageProcessingTimeoutInMs: 120_000,
      messageCleanupIntervalInMs: 0,
    },
  } as const;
  await pool.query(DatabaseSetup.dropAndCreateTable(setup));
  const insert = (count: number): Promise<unknown> =>
    pool.query(`INSERT INTO ${table} (id, aggregate_type, aggregate_id, message_type, concurrency, payload)
      SELECT gen_random_uuid(), 'order', n, 'placed', 'parallel', payload::jsonb FROM ${ordersSql(count)}`);
  const shared = { table, unsent: 'processed_at IS NULL', keepsOrder: false };

  if (listener === 'polling') {
    await pool.query(DatabaseSetup.createPollingFunction(setup) + DatabaseSetup.setupPollingIndexes(setup));
    const settings = {
      ...config.settings,
      nextMessagesFunctionSchema: name,
      nextMessagesFunctionName: setup.nextMessagesName,
      // A message that meets a poll's row lock is given up, and waits this long for its next try.
      nextMessagesLockInMs: 2000,
      nextMessagesPollingIntervalInMs: 100,
    };
    const strategies = { batchSizeStrategy: async (): Promise<number> => BATCH_SIZE };
    return {
      ...shared,
      seed: insert,
      start: async () =>
        initializePollingMessageListener(
          { ...config, settings },
          handler,
          getDisabledLogger(),
          strategies,
        )[0],
    };
  }

  await pool.query(
    `DROP PUBLICATION IF EXISTS ${name}; CREATE PUBLICATION ${name} FOR TABLE ${table} WITH (publish = 'insert')`,
  );
  const settings = { ...config.settings, dbPublication: name, dbReplicationSlot: name };
  return {
    ...shared,
    async seed(count) {
      await pool.query(`SELECT pg_create_logical_replication_slot($1, 'pgoutput')`, [name]);
      await insert(count);
    },
    async start() {
      const strategies = { concurrencyStrategy: createReplicationFullConcurrencyController() };
      const [stop] = initializeReplicationMessageListener(
        { ...config, settings },
        handler,
        getDisabledLogger(),
        strategies,
      );
      return async () => {
        await stop();
        await until(
          async () => (await pool.query('SELECT FROM pg_replication_slots WHERE active')).rowCount === 0,
        );
        await pool.query('SELECT pg_drop_replication_slot($1)', [name]);
      };
    },
  };
}
