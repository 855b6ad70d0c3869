import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startDatabase } from '../../../scripts/database/index.js';
import { fromPool, inTransaction, onPostgres, openPool, testEngine } from '../../support/database.js';
import { bootApp, rawClient, until } from '../../support/index.js';
import { drain } from '../../support/outbox-app.js';

test('a backlog survives a crash of the database in mid-drain, with first copies in order', async () => {
  const server = await startDatabase({ engine: testEngine, log: () => {} });
  onTestFinished(() => server.close());
  const [pool, raw] = [openPool(server.url), await rawClient()];
  await raw.declareQueue('q');
  const app = await bootApp({
    imports: [RabbitOutboxModule.forRoot({ database: fromPool(pool), relay: { batchSize: 5 } })],
  });
  const outbox = app.get<Outbox>(Outbox);
  const numbers = Array.from({ length: 300 }, (_, n) => n);
  await inTransaction(pool, (tx) =>
    Promise.all(numbers.map((n) => outbox.in(tx).send('q', n, { key: 'a' }))),
  );
  await until(() => raw.depth('q'));

  await server.kill();
  await until(() => app.logs.matching('cannot use its database').length > 0);
  await server.start();
  await until(async () => (await outbox.status()).backlog === 0);

  const arrived = await drain('q');
  expect([...new Set(arrived.map(({ content }) => Number(content.toString())))]).toEqual(numbers);
});

test.runIf(onPostgres)('the launcher says why a source did not start', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'warren-broken-'));
  onTestFinished(() => {
    vi.unstubAllEnvs();
    rmSync(folder, { recursive: true });
  });
  chmodSync(folder, 0o755);
  for (const name of ['postgres', 'initdb'])
    writeFileSync(join(folder, name), '#!/bin/sh\necho "libicu is missing" >&2\nexit 1\n', { mode: 0o755 });
  vi.stubEnv('PATH', `${folder}:${process.env.PATH}`);
  vi.stubEnv('WARREN_DATABASE', 'system');
  const lines: string[] = [];

  await expect(startDatabase({ log: (line) => lines.push(line) })).rejects.toThrow(
    'No PostgreSQL can be started here',
  );
  expect(lines).toEqual([expect.stringContaining('libicu is missing')]);
});
