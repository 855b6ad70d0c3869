import { Consumers } from 'nestjs-warren';
import { Recurring } from 'nestjs-warren/recurring';
import { expect, test } from 'vitest';
import { bootDatabaseScreens } from '../support/database-screens.js';
import { checkLooks, openPage } from './browser.js';

test('a stuck row shows its masked content, and of two operators who discard it each is told the truth', async () => {
  const { app, url, handled, logs, commit, publisher } = await bootDatabaseScreens();
  await commit(async (writer) => {
    const order = { order: 4711, note: '<img src=x onerror=alert(1)>', password: 's3cret' };
    await writer.publish('billing-v1', 'order.paid', order, { key: 'order-1', headers: { tenant: 'north' } });
    await writer.send('jobs', { id: 2 }, { key: 'order-1' });
  });
  const circuitBreaker = { failures: 1, cooldownMs: 600_000 };
  await app
    .get(Consumers)
    .subscribe({ queue: 'emails', circuitBreaker }, () => Promise.reject(new Error('down')));
  await publisher.send('emails', {});
  const page = await openPage(url);
  await page.see('The circuit breaker is open');
  await page.see('The broker refuses 1 message');
  await page.follow('1 Stuck');
  await page.see('holds up 1 message with the key order-1');
  await page.see('<img src=x onerror=alert(1)>');
  await checkLooks(page, 'outbox');
  await page.follow(/^Waiting$/);
  await page.see('{"id":2}');
  await page.follow(/^Stuck$/);
  await page.follow('order.paid on billing-v1');
  await page.see('north');
  expect(await page.content()).not.toContain('s3cret');
  await checkLooks(page, 'outbox-row');
  await page.push('Show them');
  await page.see('s3cret');
  await page.push('Retry');
  await page.push('Retry 1 message');
  await page.see('The relay will try 1 message now');
  await page.push('Close');

  const other = await openPage(page.url());
  for (const operator of [page, other]) await operator.push('Discard');
  await page.push('Discard 1 message');
  await page.see('Discarded 1 message. A try that was already under way may still deliver');
  await other.push('Discard 1 message');
  await other.see('1 message was no longer stuck');

  await page.push('Close');
  await page.see('No row has this id now');
  await expect.poll(() => handled).toEqual([{ id: 2 }]);
  expect(logs.lines().join('\n')).toMatch(
    /see the secrets in the outbox row[^]*Done \(1 in all\).*discard the outbox row[^]*Done \(0 in all\)/,
  );
});

test('scheduled messages are paged, filtered and cancelled until a stop, and a job is started, with the keyboard alone', async () => {
  class Payouts {
    @Recurring('payouts', { cron: '0 2 29 2 *', timeZone: 'Europe/Berlin' })
    pay() {}
  }
  const { url, outbox, commit } = await bootDatabaseScreens([Payouts]);
  const schedule = (from: number, to: number, kind: string) =>
    commit(async (writer) => {
      for (let n = from; n < to; n++)
        await writer.send(
          'jobs',
          { kind, n },
          { at: new Date(Date.now() + (84 + n) * 3_600_000), scheduleId: `remind-${n}` },
        );
    });
  await schedule(0, 55, 'advert');
  await schedule(55, 57, 'invoice');
  const page = await openPage(`${url}#/scheduled`);
  const press = async (role: 'button' | 'checkbox' | 'searchbox', name: string, key = 'Enter') => {
    const control = page.getByRole(role, { name, exact: true }).first();
    await control.waitFor();
    for (let tabs = 0; !(await control.evaluate((element) => element.matches(':focus'))); tabs++) {
      expect(tabs, `Tab reaches "${name}"`).toBeLessThan(150);
      await page.keyboard.press(name === 'Next' ? 'Shift+Tab' : 'Tab');
    }
    await page.keyboard.press(key);
  };

  await page.see('It has not run yet');
  await press('button', 'Run now: payouts');
  await press('button', 'Run now');
  await press('button', 'Close');
  await page.see('succeeded');
  await page.see('in 3 d');
  await press('button', 'Next');
  await page.see('remind-25');
  await page.keyboard.press('Enter');
  await page.see('remind-56');
  await checkLooks(page, 'scheduled');

  await press('searchbox', 'Filter by any text', 'A');
  await page.keyboard.type('DVERT\n');
  await page.see('remind-0');
  await press('button', 'Select all pages');
  await page.see('55 selected');
  await schedule(57, 58, 'advert');
  await press('button', 'Cancel sending');
  await page.route('**/api/outbox-cancel', async (route) => {
    await page.see('0 of 55 messages checked');
    await press('button', 'Stop');
    await route.continue();
  });
  await press('button', 'Cancel 55 messages');
  await page.see('Cancelled 50 messages, which will never be sent. 5 messages were not touched');

  const left = (await outbox.status()).scheduledMessages;
  expect(left.map(({ scheduleId }) => scheduleId)).toEqual(
    [50, 51, 52, 53, 54, 55, 56, 57].map((n) => `remind-${n}`),
  );
});
