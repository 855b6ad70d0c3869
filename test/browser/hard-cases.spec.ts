import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { bootDashboard, parkForApp } from '../support/dashboard.js';
import { rawClient, startProxy } from '../support/index.js';
import { drainIds, numbered, park, UNLIMITED_QUORUM } from '../support/parking.js';
import { checkLooks, openPage } from './browser.js';

const markup = (place: string) => `<img class="planted" src=x onerror="document.title='ran'"><b>${place}</b>`;

test('markup in a queue name, an error, a header, an id and a body stays text', async () => {
  const queue = `${markup('queue')}/?#%20&`;
  const raw = await rawClient();
  await raw.declareQueue(`${queue}.poison`, { arguments: UNLIMITED_QUORUM });
  const headers = {
    'X-Original-Queue': queue,
    'X-Poison-Reason': '<b>reason</b>',
    'X-Poison-Error': markup('error'),
    'X-Poison-Stack': markup('stack'),
    '<b>name</b>': markup('header'),
  };
  await raw.send(`${queue}.poison`, `</pre><script>document.title='ran'</script>${markup('body')}`, {
    messageId: markup('id'),
    headers,
  });
  const { url } = await bootDashboard({ queues: [queue] });
  const page = await openPage(url);
  const seeAsText = async (...places: string[]) => {
    for (const place of places) await page.see(`<b>${place}</b>`);
    expect(await page.locator('.planted, b, body script').count()).toBe(0);
  };

  await seeAsText('queue');
  await page.follow('See why');
  await seeAsText('error', 'reason');
  await page.follow('<b>error</b>');
  await seeAsText('body', 'id');
  await page.follow('<b>error</b>');
  await seeAsText('stack', 'name', 'header', 'body', 'id', 'queue');
  await checkLooks(page, 'markup');
  await page.push('Delete');
  await page.push('Delete 1 message');
  await seeAsText('queue', 'id');
  await page.push('Close');
  await page.see('Nothing is parked');
  await page.follow('Consumers');
  await seeAsText('queue');
});

test('Delete takes the messages that the page showed, and not those that were parked meanwhile', async () => {
  const raw = await parkForApp(['a', 'b', 'c']);
  const { url, api } = await bootDashboard();
  const page = await openPage(url);
  await page.follow('See why');
  await page.see('3 messages, 1 cause');

  await api.post('delete', { queue: 'jobs', fingerprints: (await api.shown('jobs')).slice(0, 2) });
  await park(raw, ['d', 'e', 'f']);
  await page.push('Delete');
  await page.push('Delete 3 messages');

  await page.see('Deleted 1 message. 2 had left');
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['d', 'e', 'f']);
});

test('a 10 MB body and a binary one show their start, and cannot be edited', async () => {
  const raw = await parkForApp([]);
  await raw.send('jobs.poison', { rows: 'row '.repeat(2_500_000) }, { messageId: 'large' });
  await raw.send('jobs.poison', Buffer.concat([Buffer.from([0x89, 0x50, 0x4e, 0x47]), randomBytes(2000)]), {
    messageId: 'binary',
  });
  const page = await openPage(`${(await bootDashboard()).url}#/queues/jobs/parked`);
  const open = async (id: string) => {
    await page.getByRole('searchbox', { name: 'Text or id in this queue' }).fill(id);
    await page.push('Find');
    await page.follow(/^unknown$/);
    await page.see('This is only the start of the body');
    await page.see('It cannot be edited here');
    return page.getByRole('group', { name: 'Body' }).innerText();
  };

  expect(await open('large')).toHaveLength(256 * 1024);
  await page.follow(/^Parked$/);
  expect(await open('binary')).toMatch(/^0000 {2}89 50 4e 47 /);
  await checkLooks(page, 'binary');
});

test('read-only, a large poison queue is read only on a click, once, and offers no write', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs.poison');
  await park(raw, numbered(2500));
  const page = await openPage(
    `${(await bootDashboard({ dashboard: { readOnly: true } })).url}#/queues/jobs/parked`,
  );

  await page.see('2,500 parked messages, not read yet');
  await checkLooks(page, 'causes-unread');
  expect(page.asked).not.toContain('causes');
  await page.push('Read them');
  await page.see('2,500 messages, 1 cause');
  await page.follow('Overview');
  await page.see('1 problem needs attention');
  await page.goBack();
  await page.see('2,500 messages, 1 cause');

  expect(page.asked.filter((name) => name === 'causes')).toHaveLength(1);
  expect(await page.getByRole('button', { name: /Replay|Delete/ }).count()).toBe(0);
});

test('many queues are paged and filtered', async () => {
  const { url } = await bootDashboard({ queues: numbered(60).map((id) => `tenant-${id}`) });
  const page = await openPage(url);

  await page.see('1–50 of 60');
  await page.push('Next');
  await expect.poll(() => page.getByRole('rowheader').count()).toBe(10);
  await page.getByLabel('Filter queues').fill('M42');
  await expect
    .poll(() => page.getByRole('rowheader').getByRole('link').allInnerTexts())
    .toEqual(['tenant-m42']);
  await page.goto(`${url}#/queues/%E0%A4%A`);
  await page.see('Not found');
});

test('the page says when the broker or the app is away, and recovers by itself', async () => {
  const proxy = await startProxy();
  const { url, close } = await bootDashboard({
    options: { url: proxy.url, recovery: { initialMs: 20, maxMs: 100 } },
  });
  const page = await openPage(url);
  await page.see('Nothing needs attention');

  proxy.refuse();
  await page.see('Check RabbitMQ and the network');
  await checkLooks(page, 'broker-away');
  await proxy.resume();
  await page.see('Nothing needs attention');
  await close();

  await page.see('Not updated since');
  await page.see('The present state is not known');
  await checkLooks(page, 'app-away');
});

test('an app without queues says so, after a loading state, and the chosen theme lasts', async () => {
  const { promise: released, resolve: release } = gate();
  const { url } = await bootDashboard({
    queues: [],
    dashboard: { guards: [{ canActivate: () => released }] },
  });
  const page = await openPage(url, { colorScheme: 'light' });

  await page.see('Counting messages');
  await checkLooks(page, 'loading');
  release(true);
  await page.see('No work queues');
  await checkLooks(page, 'overview-empty');
  await page.emulateMedia({ colorScheme: 'light' });
  await page.push('Switch between light and dark');
  await page.reload();

  await expect
    .poll(() => page.evaluate('getComputedStyle(document.body).backgroundColor'))
    .toBe('rgb(14, 17, 22)');
});

function gate() {
  let resolve!: (value: boolean) => void;
  return { promise: new Promise<boolean>((done) => (resolve = done)), resolve };
}
