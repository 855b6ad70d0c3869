import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Injectable } from '@nestjs/common';
import { Consumer } from 'nestjs-warren';
import { fromPg } from 'nestjs-warren/outbox';
import { expect, test } from 'vitest';
import { codeBlocks } from '../../support/code-blocks.js';
import { inTransaction, openPool, testDatabase } from '../../support/database.js';
import { projectRoot, rawClient } from '../../support/index.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { drainIds, parkedJobs } from '../../support/parking.js';
import { scratchFolder } from '../../support/scratch.js';
import { warren } from '../../support/warren.js';

test("the production page's grants are enough for the outbox and the inbox", async () => {
  @Injectable()
  class Worker {
    @Consumer({ queue: 'jobs', inbox: true })
    handle() {}
  }
  const page = readFileSync(join(projectRoot, 'docs/production.md'), 'utf8');
  const grants = codeBlocks(page).find(({ language }) => language === 'sql')!.code;
  const db = await testDatabase();
  // A role belongs to the whole server, which the tests share.
  const role = `shop_${randomBytes(8).toString('hex')}`;
  await warren(['db', 'migrate', '--database-url', db.url]);
  await db.rows(`CREATE ROLE ${role}; ${grants.replaceAll('TO shop', `TO ${role}`)}`);
  const pool = openPool(db.url, { options: `-c role=${role}` });
  const { outbox } = await bootOutbox({
    outbox: { database: fromPg(pool), migrate: false },
    providers: [Worker],
  });

  await inTransaction(pool, async (tx) => {
    await outbox.in(tx).send('jobs', 1, { key: 'a' });
    await outbox.in(tx).send('jobs', 2, { at: new Date(0) });
    await outbox.in(tx).send('jobs', 3, { at: new Date('2999-01-01'), scheduleId: 'never' });
  });

  expect((await pool.query('SELECT current_user')).rows).toEqual([{ current_user: role }]);
  expect(await inTransaction(pool, (tx) => outbox.in(tx).cancel('never'))).toBe(true);
  await expect.poll(() => db.count('warren.inbox')).toBe(2);
});

test.each([
  ['A-1042', ['A-1042'], ['A-1', 'A-2']],
  ['A-404', [], ['A-1', 'A-1042', 'A-2']],
])('the lines of an export that mention %s replay those messages and no other', async (order, sent, left) => {
  const raw = await rawClient();
  await parkedJobs(raw, ['A-1', 'A-1042', 'A-2']);
  const file = join(scratchFolder(), 'found.jsonl');
  const { stdout } = await warren(['poison', 'export', 'jobs']);
  const found = stdout.split('\n').filter((line) => line.includes(order));
  writeFileSync(file, found.join('\n'));

  await warren(['poison', 'replay', 'jobs', '--from', file]);

  expect(await drainIds(raw, 'jobs')).toEqual(sent);
  expect((await drainIds(raw, 'jobs.poison')).toSorted()).toEqual(left);
});
