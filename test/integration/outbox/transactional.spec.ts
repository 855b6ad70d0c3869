import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  ClsPluginTransactional,
  type TransactionalAdapter,
  TransactionHost,
} from '@nestjs-cls/transactional';
import { ClsModule } from 'nestjs-cls';
import { fromTypeOrm, Outbox } from 'nestjs-warren/outbox';
import { DataSource, type EntityManager } from 'typeorm';
import { expect, onTestFinished, test } from 'vitest';
import { Invoices, outboxModule } from '../../fixtures/outbox/transactional.js';
import { testDatabase } from '../../support/database.js';
import { projectRoot } from '../../support/index.js';
import { boot, payloads } from '../../support/memory-app.js';

async function openSource() {
  const db = await testDatabase();
  const source = await new DataSource({ type: 'postgres', url: db.url, poolSize: 1 }).initialize();
  onTestFinished(() => source.destroy());
  await db.rows('CREATE TABLE invoices (id text)');
  return { db, source };
}

test('the guide shows the tested code', () => {
  const read = (path: string) => readFileSync(join(projectRoot, path), 'utf8').replace(/\s+/g, ' ');

  expect(read('docs/guides/databases.md')).toContain(read('test/fixtures/outbox/transactional.ts'));
});

test("a @Transactional() method joins the inbox's transaction, and works without it", async () => {
  const { db, source } = await openSource();
  const adapter: TransactionalAdapter<DataSource, EntityManager, object> = {
    connection: source,
    optionsFactory: () => ({
      wrapWithTransaction: (_, run, setTx) => source.transaction((tx) => (setTx(tx), run())),
      getFallbackInstance: () => source.manager,
    }),
  };
  const { app, broker, publisher } = await boot({
    imports: [
      {
        module: class Sources {},
        global: true,
        providers: [{ provide: DataSource, useValue: source }],
        exports: [DataSource],
      },
      ClsModule.forRoot({ global: true, plugins: [new ClsPluginTransactional({ adapter })] }),
      outboxModule,
    ],
    providers: [Invoices],
  });
  broker.declare({ queues: [{ name: 'mail' }] });

  for (const _ of [1, 2]) await publisher.send('invoices', { id: 'a' }, { messageId: 'a' });
  await broker.idle();
  await app.get(Invoices).issue('b');
  await broker.idle();

  expect(await db.rows('SELECT id FROM invoices WHERE xmin = (SELECT xmin FROM warren.inbox)')).toEqual([
    { id: 'a' },
  ]);
  expect(payloads(broker.queued('mail'))).toEqual([{ orderId: 'a' }, { orderId: 'b' }]);
  await expect(app.get(Outbox).in(app.get(TransactionHost).tx).send('mail', 1)).rejects.toThrow(
    'open transaction',
  );
});

test("an abort inside TypeORM's nested transaction rolls back the whole, and frees the connection", async () => {
  const { db, source } = await openSource();
  const abort = new AbortController();

  const running = fromTypeOrm(source).transaction(
    async (tx) => {
      await tx.query(`INSERT INTO invoices VALUES ('outer')`);
      await tx.transaction(() => new Promise(() => abort.abort(new Error('late'))));
    },
    { signal: abort.signal, timeoutMs: 0 },
  );

  await expect(running).rejects.toThrow('late');
  await source.transaction((tx) => tx.query(`INSERT INTO invoices VALUES ('next')`));
  expect(await db.rows('SELECT id FROM invoices')).toEqual([{ id: 'next' }]);
});
