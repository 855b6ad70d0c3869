import { expect, test } from 'vitest';
import { bootDatabaseScreens, Paid } from '../support/database-screens.js';
import { until } from '../support/until.js';
import { startWarren } from '../support/warren.js';
import { checkLooks, openPage } from './browser.js';

test('a saga shows what it waits for and how it ended, stays live through an outage, and is aborted once', async () => {
  const { url, db, proxy, logs, sagas, publisher, place } = await bootDatabaseScreens();
  for (const id of ['order-1', 'order-2', 'order-3', 'order-4']) await place(id);
  await place('order-5', 0);
  for (const id of ['order-3', 'order-4']) await publisher.emit(Paid, { id });
  await publisher.emit(Paid, { id: 'order-1', isBroken: true });
  await until(async () => (await sagas.list('checkout', { status: 'completed' })).length === 3);
  // Release 0.2.0 leaves this column empty.
  await db.rows(`UPDATE warren.sagas SET ended_by = NULL WHERE key = '"order-4"'`);
  const page = await openPage(url);

  await page.follow('Sagas');
  await page.see('waits for order.paid');
  await page.see('<b>fragile</b>');
  expect(await page.content()).not.toMatch(/order-3|s3cret/);
  await checkLooks(page, 'sagas');
  await page.follow('Ended');
  for (const ending of ['completed by order.paid', 'timed out: unpaid', 'ended, not known how'])
    await page.see(ending);
  await page.getByRole('searchbox', { name: 'Filter by key or state' }).fill('order-1');
  await page.keyboard.press('Enter');
  await page.see('None has ended that has this text');
  await page.follow('Open it');
  await page.see('The timeout unpaid');
  await page.see('the ledger is closed');
  await checkLooks(page, 'saga');

  proxy.refuse();
  await page.see('The database cannot be asked');
  await page.see('What follows is from');
  await proxy.resume();
  await page.getByText('The database cannot be asked').first().waitFor({ state: 'hidden' });

  const other = await openPage(page.url());
  for (const operator of [page, other]) await operator.push('Abort');
  await page.getByLabel('Reason').fill('settled by phone');
  await page.push('Abort the saga');
  await page.see('The saga was aborted');
  await other.push('Abort the saga');
  await other.see('The saga has already ended');
  await other.push('Close');
  await other.see('It was aborted: settled by phone');
  await other.goto(`${url}#/find?text=order`);
  await other.getByRole('heading', { name: /^\d+ matches$/ }).waitFor();
  for (const ending of ['aborted', 'timed out: unpaid', "A saga's timeout"]) await other.see(ending);
  expect(logs.lines().join('\n')).toMatch(
    /Done: .* abort the saga "checkout" of "shop" with the key "order-1"[^]*Not completed/,
  );
});

test('warren dashboard --database-url shows the rows without an app or a broker, and says what it cannot know', async () => {
  const { proxy, close, place } = await bootDatabaseScreens();
  await place('order-1');
  await close();
  const env = { RABBITMQ_URL: undefined, DATABASE_URL: proxy.url };
  const running = await startWarren(['dashboard', '--database-url', '--allow-writes'], { env });
  const page = await openPage(await running.waitForLine('#token='));

  await page.see('Only the database is checked');
  await page.see('No relay is running');
  await checkLooks(page, 'database-only');
  proxy.refuse();
  await page.follow('Sagas');
  await page.see('The database cannot be asked');
  await proxy.resume();
  await page.follow('order-1');
  await page.see('Its events are not known here');
  await page.see("this dashboard does not know the saga's queue");
  await page.push('Abort');
  await page.push('Abort the saga');
  await page.push('Close');
  await page.follow('Scheduled');
  await page.see(/Nothing is scheduled|The outbox is empty/);
  await running.waitForLine('Done: 127.0.0.1 asked to abort the saga');
});
