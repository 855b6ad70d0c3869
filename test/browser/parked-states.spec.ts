import { Consumers } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootDashboard, parkForApp } from '../support/dashboard.js';
import { rawClient } from '../support/index.js';
import { park, UNLIMITED_QUORUM } from '../support/parking.js';
import { openPage } from './browser.js';

test('an empty poison queue follows its count, while it is open and on a return', async () => {
  const { url } = await bootDashboard();
  const raw = await rawClient();
  await raw.declareQueue('jobs.poison', { arguments: UNLIMITED_QUORUM });
  const page = await openPage(`${url}#/queues/jobs/parked`);
  await page.see('Nothing is parked');

  await park(raw, ['a']);
  await page.see('1 message, 1 cause');
  await park(raw, ['b']);
  await page.see('held 1 at this read, and now holds 2');
  await page.follow('Overview');
  await page.see('2 messages are parked');
  await page.goBack();

  await page.see('2 messages, 1 cause');
});

test.each([{ messageId: 'order-4711' }, {}])(
  'the address of a message that was replayed and failed again shows the new copy: %j',
  async (properties) => {
    const { url, app } = await bootDashboard({ queues: [] });
    const raw = await rawClient();
    let failures = 0;
    const fail = () => Promise.reject(new Error(`failure ${++failures}`));
    await app.get(Consumers).subscribe({ queue: 'jobs', retry: { maxAttempts: 1 } }, fail);
    await raw.send('jobs', { order: 4711 }, properties);
    const page = await openPage(`${url}#/queues/jobs/messages`);
    await page.follow('failure 1');
    await page.push('Replay');
    const address = page.url();
    await page.push('Replay 1 message');
    await page.push('Close');
    await page.see('failure 2');

    await page.goto(address);
    await page.see('This is another copy of the message');
    await page.see('failure 2');
    await page.push('Delete');
    await page.push('Delete 1 message');

    await page.see('Deleted 1 message.');
  },
);

test('an edit outlasts a lost connection, an expired token and a reload, and may start with a byte-order mark', async () => {
  await parkForApp(['a']);
  let accepted = 'Bearer first';
  const guard = {
    canActivate: (context: any) => context.switchToHttp().getRequest().headers.authorization === accepted,
  };
  const { url, handled } = await bootDashboard({ dashboard: { guards: [guard] } });
  const page = await openPage(`${url}#token=first`);
  await page.goto(`${url}#/queues/jobs/messages`);
  await page.follow('the database is down');
  await page.push('Edit and replay');
  const editor = page.getByLabel('Edited body');
  const typed = '\ufeff{\n  "id": "fixed"\n}';

  await editor.fill('{\n  "id": fixed\n}');
  await page.see('expected a value at line 2, column 9');
  await editor.fill(typed);
  await page.route('**/api/{edit,message}*', (route) => route.abort());
  await page.push('Replay with this body');
  await page.push('Edit and replay 1 message');
  await page.see('Your text is kept');
  await page.push('Close');
  await page.push('Read again');
  await page.see('Your edit is kept');
  await page.unrouteAll();
  accepted = 'Bearer second';
  await page.getByLabel('Token').fill('second');
  await page.keyboard.press('Enter');
  expect(await editor.inputValue()).toBe(typed);
  await page.reload();
  await page.push('Replay with this body');
  await page.push('Edit and replay 1 message');

  await expect.poll(() => handled).toEqual([{ id: 'fixed' }]);
  await page.push('Close');
  expect(await page.evaluate('JSON.stringify(sessionStorage)')).not.toContain('fixed');
});

test.each([
  ['is lost', (route: any) => route.abort()],
  ["is replaced by a proxy's error", (route: any) => route.fulfill({ status: 504, body: 'Gateway Timeout' })],
])(
  'a replay whose reply %s is not called a failure, and trying again sends no duplicate',
  async (_, lose) => {
    await parkForApp(['order-4711']);
    const { url, handled } = await bootDashboard();
    const page = await openPage(`${url}#/find?text=4711`);
    await page.route('**/api/replay', async (route) => {
      await route.fetch();
      await lose(route);
    });

    await page.push('Replay');
    await page.push('Replay 1 message');
    await page.see('The outcome is not known');
    await page.see('It is safe to try again');
    await page.push('Close');
    await page.see('These results are older than your last action');
    await page.unrouteAll();
    await page.push('Replay');
    await page.push('Replay 1 message');

    await page.see('Replayed nothing. It had left the poison queue already');
    await expect.poll(() => handled).toEqual([{ id: 'order-4711' }]);
  },
);
