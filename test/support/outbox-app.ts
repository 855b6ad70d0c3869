import { Consumers, RabbitMonitor } from 'nestjs-warren';
import {
  Outbox,
  RabbitOutboxModule,
  type OutboxWriter,
  type RabbitOutboxOptions,
} from 'nestjs-warren/outbox';
import { bootApp } from './boot-app.js';
import { fromPool, inTransaction, testDatabase } from './database.js';
import { rawClient } from './raw-client.js';
import { until } from './until.js';

type Setup = NonNullable<Parameters<typeof bootApp>[0]> & { outbox?: Partial<RabbitOutboxOptions> };

/** `bootApp` with an outbox on this test's database, through the driver's pool unless `outbox.database` says otherwise. */
export async function bootOutbox({ outbox: options, imports = [], ...setup }: Setup = {}) {
  const db = await testDatabase();
  const root = RabbitOutboxModule.forRoot({ database: fromPool(db.pool), ...options });
  const app = await bootApp({ ...setup, imports: [root, ...imports] });
  const outbox = app.get<Outbox>(Outbox);
  const monitor = app.get(RabbitMonitor);
  return {
    app,
    db,
    outbox,
    monitor,
    consumers: app.get(Consumers),
    relayState: () => monitor.status().outbox?.relay,
    /** Writes in a transaction of its own. */
    commit: <T>(work: (writer: OutboxWriter) => Promise<T>) =>
      inTransaction(db.pool, (tx) => work(outbox.in(tx))),
  };
}

/** Takes all that a queue holds now. For hundreds of messages it is far quicker than `takeMany`. */
export async function drain(queue: string) {
  const raw = await rawClient();
  const count = await raw.depth(queue);
  const messages = await raw.collect(queue);
  await until(() => messages.length >= count);
  return messages;
}
