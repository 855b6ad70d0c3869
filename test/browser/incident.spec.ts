import { readFileSync } from 'node:fs';
import { Consumers, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootDashboard, parkForApp, TestGuard } from '../support/dashboard.js';
import { rawClient, until } from '../support/index.js';
import { drainIds, numbered } from '../support/parking.js';
import { checkLooks, openPage } from './browser.js';
import { gatewayError } from './gateway-error.js';

test('after a bad deploy, an operator finds the causes, fixes one payload and replays the rest', async () => {
  const { app, url } = await bootDashboard({ queues: [], prefix: 'internal' });
  const raw = await rawClient();
  const charged: any[] = [];
  let isBroken = true;
  function charge(payment: any) {
    if (typeof payment.amount !== 'number')
      throw new TypeError(`amount of order ${payment.orderId} is not a number`);
    if (isBroken && payment.orderId % 5 === 0) throw new Error(`order ${payment.orderId} not found`);
    if (isBroken) throw gatewayError();
    charged.push(payment);
  }
  const failing = () => Promise.reject(new Error('template "receipt" is missing'));
  const consumers = app.get(Consumers);
  await consumers.subscribe({ queue: 'payments', name: 'Billing.charge', retry: { maxAttempts: 1 } }, charge);
  await consumers.subscribe({ queue: 'emails', name: 'Mail.send', retry: { maxAttempts: 1 } }, failing);
  await consumers.subscribe(
    { queue: 'shipments', name: 'Warehouse.ship', retry: { delaysMs: [600_000] } },
    failing,
  );
  await consumers.subscribe({ queue: 'invoices', name: 'Billing.invoice' }, () => {});
  await consumers.subscribe({ queue: 'search-index', name: 'Search.index' }, () => {});
  const send = (queue: string, count: number, first = 0) =>
    Promise.all(
      Array.from({ length: count }, (_, index) =>
        app.get(Publisher).send(queue, { orderId: 48_200 + first + index, amount: 19.9, currency: 'EUR' }),
      ),
    );

  const page = await openPage(url);
  await page.see('Nothing needs attention');
  await checkLooks(page, 'overview-calm');
  await send('payments', 60);
  await send('shipments', 18);
  await page.see('60 messages are parked');
  await send('payments', 60, 60);
  await send('emails', 12);
  await app
    .get(Publisher)
    .send(
      'payments',
      { orderId: 48_777, amount: '19,90', currency: 'EUR' },
      { headers: { authorization: 'Bearer s3cret' } },
    );
  await page.see('121 messages are parked');
  await page.see('Warehouse.ship fails on every message');
  await page.see('5 problems need attention');
  expect(await page.title()).toBe('(5) shop · Warren');
  await checkLooks(page, 'overview');
  await page.follow(/^payments$/);
  await page.see('1 consumer over all instances');
  await checkLooks(page, 'queue');
  expect(page.asked).not.toContain('causes');

  await page.follow('See why');
  await page.see('121 messages, 3 causes');
  await checkLooks(page, 'causes');
  await page.follow('fetch failed');
  await page.see('1–25 of 96');
  await page.push('Next');
  await page.see('26–50 of 96');
  await checkLooks(page, 'messages');
  await page.follow('fetch failed');
  await page.see('connect ECONNREFUSED');
  expect(await page.getByRole('group', { name: 'Stack' }).innerText()).toContain('charge');
  await checkLooks(page, 'message');
  await page.reload();
  await page.see('connect ECONNREFUSED');

  isBroken = false;
  await page.follow(/^Parked$/);
  await page.follow('is not a number');
  await page.see('1 message with this cause');
  await page.follow('is not a number');
  await page.see('Secrets are masked');
  expect(await page.content()).not.toContain('s3cret');
  await page.push('Edit and replay');
  await page.getByLabel('Edited body').fill('{ "orderId": 48777, "amount": 19,90 }');
  await page.see('This is not JSON');
  await checkLooks(page, 'edit');
  await page.getByLabel('Edited body').fill('{ "orderId": 48777, "amount": 19.90 }');
  await page.push('Replay with this body');
  await page.push('Edit and replay 1 message');
  await page.see('Replayed the edited message');
  await page.push('Close');
  await expect.poll(() => charged).toEqual([{ orderId: 48_777, amount: 19.9 }]);

  await page.see('120 messages, 2 causes');
  await page.push('Replay');
  await page.see('Replay 96 messages?');
  await checkLooks(page, 'confirm');
  await page.push('Replay 96 messages');
  await page.see('Replayed 96 messages.');
  await page.push('Close');
  await page.see('24 messages, 1 cause');
  await page.push('Export');
  const [download] = await Promise.all([page.waitForEvent('download'), page.push('Export 24 messages')]);
  const lines = readFileSync(await download.path(), 'utf8')
    .trim()
    .split('\n');
  expect(new Set(lines.map((line) => JSON.parse(JSON.parse(line).body).orderId)).size).toBe(24);
  await page.push('Close');
  await page.push('Delete all');
  await page.push('Delete 24 messages');
  await page.push('Close');
  await page.see('Nothing is parked');
  await checkLooks(page, 'causes-empty');
  await expect.poll(() => charged.length).toBe(97);
  expect(await raw.depth('payments.poison')).toBe(0);
}, 300_000);

test('on Fastify, with the keyboard alone: sign in, pause, and stop a slow replay that a second operator sees', async () => {
  const ids = numbered(300);
  const raw = await parkForApp(ids);
  const { url } = await bootDashboard({
    platform: 'fastify',
    prefix: 'internal',
    dashboard: { guards: [TestGuard] },
  });
  const page = await openPage(url);
  const tabTo = async (name: string) => {
    const isFocused = `(document.activeElement.ariaLabel ?? document.activeElement.textContent) === ${JSON.stringify(name)}`;
    await until(async () => (await page.evaluate(isFocused)) || page.keyboard.press('Tab'));
  };
  const activate = async (name: string) => {
    await tabTo(name);
    await page.keyboard.press('Enter');
  };
  const signIn = async (token: string) => {
    await page.getByLabel('Token').fill(token);
    await page.keyboard.press('Enter');
  };

  await signIn('wrong');
  await page.see('The token was refused');
  await checkLooks(page, 'sign-in');
  await signIn('letmein');
  await activate('Consumers');
  await activate('Pause jobs');
  await page.see('Every instance stops within five seconds');
  await activate('Pause');
  await page.see('The pause is stored.');
  await page.keyboard.press('Escape');
  await expect.poll(() => page.evaluate('document.activeElement.ariaLabel')).toBe('Resume jobs');
  await checkLooks(page, 'consumers');
  await activate('Overview');
  await activate('See why: jobs');
  await activate('Replay all');
  await page.see('Replay 300 messages?');
  await page.keyboard.press('Shift+Tab');
  await page.keyboard.type('1000');
  await page.keyboard.press('Shift+Tab');
  await page.keyboard.type('2');
  await page.keyboard.press('Enter');
  await page.see(/\d of 300 messages checked/);
  await checkLooks(page, 'progress');

  const second = await openPage(`${url}#/queues/jobs/parked`);
  await second.context().addCookies([{ name: 'session', value: 'ok', url }]);
  await second.reload();
  await second.see('ada at 127.0.0.1 is running a replay on jobs');
  await second.see('try again when it has ended');
  await checkLooks(second, 'causes-busy');
  await activate('Stop');
  await page.see(/\d+ replayed/);
  await checkLooks(page, 'stopped');

  const replayed = await drainIds(raw, 'jobs');
  expect(replayed.length).toBeLessThan(300);
  expect([...replayed, ...(await drainIds(raw, 'jobs.poison'))]).toEqual(ids);
}, 300_000);
