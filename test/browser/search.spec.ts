import { Consumers, PoisonQueues } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootDashboard, parkForApp, TestGuard } from '../support/dashboard.js';
import { bootWithOrder } from '../support/findable-order.js';
import { startProxy, until } from '../support/index.js';
import { drainIds, numbered, park, UNLIMITED_QUORUM } from '../support/parking.js';
import { checkLooks, openPage } from './browser.js';

type Page = Awaited<ReturnType<typeof openPage>>;

async function search(page: Page, text: string) {
  await page.getByRole('searchbox', { name: 'Search everywhere' }).fill(text);
  await page.keyboard.press('Enter');
}

const verdict = (page: Page, name: string) => page.getByRole('heading', { name, exact: true }).waitFor();

test('with the keyboard alone, one search finds an order everywhere, and each action is logged', async () => {
  const { url, logs, handled, raw } = await bootWithOrder({ dashboard: { guards: [TestGuard] } });
  const page = await openPage(`${url}#token=letmein`);
  const tabTo = (name: string) => {
    const isFocused = `(document.activeElement.ariaLabel ?? document.activeElement.textContent) === ${JSON.stringify(name)}`;
    return until(async () => (await page.evaluate(isFocused)) || page.keyboard.press('Tab'));
  };
  const activate = async (name: string) => {
    await tabTo(name);
    await page.keyboard.press('Enter');
  };
  const act = async (button: string, confirmation: string) => {
    await activate(button);
    await page.getByRole('dialog').waitFor();
    await activate(confirmation);
    await activate('Close');
    await page.getByRole('dialog').waitFor({ state: 'detached' });
  };

  await tabTo('Search everywhere');
  await page.keyboard.type('4711\n');
  await verdict(page, '5 matches');
  await page.see('Read 2 parked messages, 3 outbox rows, and 2 sagas');
  await page.see('Messages that wait for a retry');
  await page.see('The rows of owners other than "shop"');
  expect(await page.content()).not.toMatch(/s3cret|147110/);
  await checkLooks(page, 'search');

  await act('Replay', 'Replay 1 message');
  await page.see('Replayed 1 message.');
  await expect.poll(() => handled).toMatchObject([{ orderId: 4711 }]);
  for (const [button, confirmation] of [
    ['Cancel', 'Cancel 1 message'],
    ['Discard', 'Discard 1 message'],
    ['Abort', 'Abort the saga'],
  ] as const)
    await act(button, confirmation);
  await page.see('The saga was aborted.');
  await expect.poll(() => handled.length).toBe(2);
  await checkLooks(page, 'search-done');
  await activate('checkout order-4711');
  await page.see('Müller');
  expect(page.asked.filter((name) => name === 'find')).toHaveLength(1);
  expect(logs.matching(/Done.*: ada at 127.0.0.1 asked to /)).toHaveLength(4);
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['other']);
}, 300_000);

test('secrets match only when they are revealed, which is logged without them', async () => {
  const { url, logs } = await bootWithOrder({ dashboard: { readOnly: true } });
  const page = await openPage(`${url}#/find?text=s3cret`);

  await verdict(page, 'No match');
  await page.see('Masked values');
  const [request] = await Promise.all([page.waitForRequest('**/api/find*'), page.push('Search secrets too')]);
  expect(request.url()).not.toContain('s3cret');

  await verdict(page, '6 matches');
  expect(logs.matching('Done: 127.0.0.1 asked to search with the secrets revealed')).toHaveLength(1);
  expect(logs.matching('s3cret')).toEqual([]);
  expect(await page.getByRole('button', { name: /Replay|Delete|Retry|Discard|Cancel|Abort/ }).count()).toBe(
    0,
  );
});

test('markup stays text, a hit opens without another read, and the whole list can be replayed', async () => {
  const markup = '<img class="planted" src=x onerror="document.title=1"><b>4711</b>';
  const raw = await parkForApp([]);
  await raw.send(
    'jobs.poison',
    { markup },
    { messageId: '<b>id</b>', headers: { 'X-Poison-Error': markup } },
  );
  await park(raw, numbered(12), { order: 4711 });
  await park(raw, ['unrelated']);
  await raw.send('jobs.poison', 'x', {
    messageId: 'sealed\u202e\u001b',
    contentEncoding: 'warren-aes256gcm',
  });
  const page = await openPage(`${(await bootDashboard()).url}#/find`);

  await search(page, '<b>4711</b>');
  await verdict(page, '1 match');
  expect(await page.locator('mark').innerText()).toBe('<b>4711</b>');
  expect(await page.locator('.planted, b').count()).toBe(0);
  await page.see('The body of 1 message');
  await page.follow('<b>id</b>');
  await page.getByRole('group', { name: 'Body' }).waitFor();
  await page.goBack();
  await verdict(page, '1 match');
  expect(page.asked.filter((name) => /^(find|message)$/.test(name))).toEqual(['find']);

  await search(page, 'x'.repeat(256));
  expect(await page.locator('input:invalid').count()).toBe(1);
  await search(page, 'sealed');
  await page.see('sealed\\u202e\\u001b');

  await search(page, '4711');
  await verdict(page, '13 matches');
  await page.see('3 more');
  await page.follow('List them all');
  await page.push('Replay 13');
  await page.push('Replay 13 messages');
  await page.see('Replayed 13 messages.');
  expect(await drainIds(raw, 'jobs.poison')).toEqual(['unrelated', 'sealed\u202e\u001b']);
});

test('hits come while another queue is still awaited, and a stopped search says what it left', async () => {
  const raw = await parkForApp(['order-4711']);
  await raw.declareQueue('slow.poison', { arguments: UNLIMITED_QUORUM });
  await park(raw, ['slow-4711'], { 'X-Original-Queue': 'slow' }, 'slow.poison');
  const { url, app } = await bootDashboard({ queues: ['jobs', 'slow'] });
  let release!: () => void;
  const held = new Promise<void>((resolve) => (release = resolve));
  const exporting = app.get(PoisonQueues).export('slow', () => held);
  const page = await openPage(`${url}#/find?text=4711`);

  await verdict(page, '1 match so far');
  await page.see('Waiting for "slow.poison"');
  await checkLooks(page, 'search-running');
  await page.push('Stop');
  await verdict(page, '1 match, but the search is incomplete');
  await page.see('The rest of "slow.poison"');
  release();
  await exporting;
  await page.push('Search again');

  await verdict(page, '2 matches');
});

test("a second operator is told of the first one's replay, and of what it took", async () => {
  const raw = await parkForApp(numbered(300));
  const { url, api, handled } = await bootDashboard();
  const page = await openPage(`${url}#/find?text=m0`);
  await verdict(page, '1 match');
  const replay = await api.start('POST', 'replay', {
    queue: 'jobs',
    fingerprints: await api.shown('jobs'),
    ratePerSecond: 1,
  });
  await until(() => handled.length > 0);
  const other = await openPage(`${url}#/find?text=m299`);

  await verdict(other, 'No match, but the search is incomplete');
  await other.see('Another operation (replay, by 127.0.0.1) is running on "jobs.poison"');
  await checkLooks(other, 'search-held');
  await page.push('Delete');
  await page.push('Delete 1 message');
  await page.see('Nothing was done');
  await page.push('Close');
  await other.push('Stop it');
  await other.push('Stop the replay');
  expect(await replay.text()).toContain('stopped by 127.0.0.1');
  await page.push('Delete');
  await page.push('Delete 1 message');

  await page.see('Deleted nothing. It had left the poison queue already');
  expect(await drainIds(raw, 'jobs.poison')).toContain('m299');
});

test('a search says when the broker is away, and when its own reply is lost', async () => {
  const proxy = await startProxy();
  const { url } = await bootWithOrder({ options: { url: proxy.url } });
  const page = await openPage(`${url}#/find`);

  proxy.refuse();
  await search(page, '4711');
  await verdict(page, '4 matches, but the search is incomplete');
  await page.route('**/api/find*', (route) => route.abort());
  await page.push('Search again');

  await verdict(page, 'No match, but the search is incomplete');
  await page.see('The server did not answer');
  await proxy.resume();
});

test("a queue that another instance is reading is named, and so are another app's messages in a shared one", async () => {
  const raw = await parkForApp(['order-4711']);
  await raw.declareQueue('failures', { arguments: UNLIMITED_QUORUM });
  for (const queue of ['mail', 'sms', 'theirs'])
    await park(raw, [`${queue}-4711`], { 'X-Original-Queue': queue }, 'failures');
  const [first, second] = [await bootDashboard(), await bootDashboard()];
  const handled: unknown[] = [];
  for (const queue of ['mail', 'sms'])
    await second.app
      .get(Consumers)
      .subscribe({ queue, poison: { queue: 'failures' } }, () => void handled.push(queue));
  const page = await openPage(`${second.url}#/find?text=order-4711`);
  await verdict(page, '1 match');
  let release: (() => void) | undefined;
  const exporting = first.app
    .get(PoisonQueues)
    .export('jobs', () => new Promise<void>((resolve) => (release = resolve)));
  await until(() => release);

  await page.push('Replay');
  await page.push('Replay 1 message');
  await page.see('Nothing was done');
  await page.push('Close');
  await search(page, '4711');
  await verdict(page, '2 matches, but the search is incomplete');
  await page.see('"jobs.poison" has another reader');
  await page.see('1 of the messages in "failures"');
  expect(await page.content()).not.toContain('theirs-4711');
  await page.getByRole('group', { name: 'Actions on sms-4711' }).getByText('Replay').click();
  await page.push('Replay 1 message');

  await expect.poll(() => handled).toEqual(['sms']);
  release!();
  await exporting;
});
