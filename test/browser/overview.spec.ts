import { Consumers, Publisher, RabbitMonitor } from 'nestjs-warren';
import { fromPg, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test } from 'vitest';
import { bootDashboard, parkForApp, TestGuard } from '../support/dashboard.js';
import { createDatabase, openPool } from '../support/database.js';
import { clockModule, privateBroker, rawClient, startProxy, TestClock, until } from '../support/index.js';
import { numbered, park, UNLIMITED_QUORUM } from '../support/parking.js';
import { warren } from '../support/warren.js';
import { startBalancer } from './balancer.js';
import { checkLooks, openPage } from './browser.js';

type Page = Awaited<ReturnType<typeof openPage>>;

/** Records each different text of what the selector finds, until the page has asked for the status eight more times. */
async function textsOverPolls(page: Page, selector: string) {
  const polls = () => page.asked.filter((name) => name === 'status').length;
  const last = polls() + 8;
  const texts = new Set<string>();
  await until(
    async () => texts.add((await page.locator(selector).allInnerTexts()).join(' | ')) && polls() >= last,
  );
  return [...texts];
}

test('with two instances behind one address, each is named, nothing flips, and a write reaches the right one', async () => {
  const setup = { dashboard: { guards: [TestGuard] }, queues: [] };
  const instances = [await bootDashboard(setup), await bootDashboard(setup)];
  const [first, second] = instances.map(({ app }) => app.get(Consumers));
  for (const consumers of [first!, second!]) {
    await consumers.subscribe({ queue: 'ledger', orderBy: () => 'key' }, () => {});
    await consumers.subscribe({ queue: 'emails', name: 'Mail.send' }, () => {});
    // A handler that is named as another's queue must not be paused in its place.
    await consumers.subscribe({ queue: 'audit', name: 'emails' }, () => {});
  }
  await second!.pause('ledger');
  const states = () =>
    instances.map(({ app }) =>
      app
        .get(RabbitMonitor)
        .status()
        .consumers.map(({ state }) => state)
        .join(' '),
    );
  const url = await startBalancer(instances.map((instance) => instance.url));
  const page = await openPage(`${url}#token=letmein`);

  await page.see(/Answered by \S+, \S+\./);
  await page.see('"ledger" is paused in its own process');
  expect(await textsOverPolls(page, 'h1, .badge')).toEqual(['1 warning, nothing urgent | paused']);

  await page.follow('Consumers');
  await page.getByRole('button', { name: /^Resume ledger on/ }).click();
  await page.push('Resume');
  await page.push('Close');
  await page.see('1 consumer over all instances, and 1 on standby');
  const stubborn = await rawClient();
  await stubborn.collect('emails');
  await page.push('Pause emails');
  await page.getByLabel('Reason').fill('<b>INC-7</b>');
  await page.push('Pause');
  await page.push('Close');
  await page.see(/Paused for every instance, by ada at .*: <b>INC-7<\/b>/);
  expect(await textsOverPolls(page, 'button.even')).toEqual(['Pause | Resume | Pause']);
  await expect.poll(states).toEqual(['consuming paused consuming', 'standby paused consuming']);
  await page.see('still has 1 consumer');
  await checkLooks(page, 'two-instances');
  await page.push('Resume emails');
  await page.push('Resume');
  await page.push('Close');
  // Another operator pauses while the question is open.
  await page.push('Pause emails');
  await second!.pause({ queue: 'emails' }, { everywhere: true, by: 'bob' });
  await page.push('Pause');
  await page.see(/paused already for every instance, by bob.*That pause stands/);
  await page.push('Close');
  await second!.resume({ queue: 'emails' }, { everywhere: true });
  await expect.poll(states).toEqual(['consuming consuming consuming', 'standby consuming consuming']);
  expect(instances[0]!.logs.matching('Done: ada at 127.0.0.1 asked to')).toHaveLength(4);

  await page.follow('Overview');
  await page.see('Nothing needs attention');
  await instances[1]!.close();
  expect(await textsOverPolls(page, 'h1')).toEqual(['Nothing needs attention']);
  await page.see(/Answered by [^\s,]+\. /);
}, 300_000);

test('a hung handler and a queue without a consumer are problems with how long, and a shared poison queue is one', async () => {
  const clock = new TestClock();
  const { app, url } = await bootDashboard({ queues: [], imports: [clockModule(clock)] });
  const [consumers, raw] = [app.get(Consumers), await rawClient()];
  let [isRunning, release] = [false, () => {}];
  const released = new Promise<void>((resolve) => (release = resolve));
  onTestFinished(release);
  const hang = () => ((isRunning = true), released);
  await raw.declareQueue('failed', { arguments: UNLIMITED_QUORUM });
  const poison = { queue: 'failed' };
  await consumers.subscribe({ queue: 'jobs', name: 'Jobs.run', concurrency: 1, poison }, hang);
  await consumers.subscribe({ queue: 'reports', poison }, () => {});
  await consumers.pause('reports');
  const daysAgo = (days: number) => new Date(Date.now() - days * 86_400_000).toISOString();
  await park(raw, ['a'], { 'X-Discarded-Time': daysAgo(9.5) }, 'failed');
  await park(raw, ['b'], { 'X-Discarded-Time': daysAgo(3.5), 'X-Original-Queue': 'reports' }, 'failed');
  for (const id of numbered(5))
    for (const queue of ['jobs', 'reports']) await app.get(Publisher).send(queue, { id });
  await until(() => isRunning);
  clock.block(200_000);

  const page = await openPage(url);

  await page.see('3 problems need attention');
  const row = (text: string) => page.locator('.concerns > li', { hasText: text }).textContent();
  expect(await row('Jobs.run finishes no message, while 4 wait')).toMatch(/For at least \d min/);
  expect(await row('paused in its own process')).toMatch(/For at least \d min.*which has no consumer/);
  await page.see('The oldest was parked 9 d ago, the newest 3 d ago');
  expect(await row('2 messages are parked in "failed"')).toContain('2 queues share it');
  expect(await page.getByRole('row', { name: /jobs/ }).innerText()).toMatch(/stuck for \d min/);
  await checkLooks(page, 'stuck');
  release();
  await page.see('2 problems need attention');
  expect(page.asked.filter((name) => name === 'ages')).toHaveLength(1);
});

test('while the database is away, that is the one problem, and the page recovers by itself', async () => {
  const proxy = await startProxy((await createDatabase('postgres')).url);
  const { app, url } = await bootDashboard({
    queues: [],
    imports: [RabbitOutboxModule.forRoot({ database: fromPg(openPool(proxy.url)) })],
  });
  await app.get(Consumers).subscribe({ queue: 'invoices', inbox: true }, () => {});
  const page = await openPage(url);
  await page.see('Nothing needs attention');

  proxy.refuse();
  await app.get(Publisher).send('invoices', {});

  await page.getByText('which has no consumer').waitFor({ state: 'attached' });
  await page.see('Check the database and the network');
  await expect.poll(() => page.locator('.subject').allInnerTexts()).toEqual(['Database']);
  await checkLooks(page, 'database-away');
  await proxy.resume();
  await page.see('Nothing needs attention');
});

test('an alarm shows although the app publishes nothing, and the command says the same', async () => {
  const broker = await privateBroker({ management: true });
  const { app, url } = await bootDashboard({ options: { url: broker.url } });
  const page = await openPage(url);
  await page.see('Nothing needs attention');

  await broker.ctl('set_vm_memory_high_watermark', '0');

  await page.see('The broker has a resource alarm, and blocks publishers: low on memory');
  await page.see(/For at least \d+ (s|min)/);
  expect(app.get(RabbitMonitor).readiness().rabbitmq.status).toBe('up');
  for (const source of [
    ['--management-url', broker.managementUrl!],
    ['--app', 'test/fixtures/cli/app.module.ts'],
  ]) {
    const status = await warren(['status', '--url', broker.url, ...source]);
    expect(status).toMatchObject({
      code: 4,
      stdout: expect.stringMatching(/critical: .* resource alarm.*memory/),
    });
  }
  await broker.ctl('set_vm_memory_high_watermark', '0.6');
  await page.see('Nothing needs attention');
}, 300_000);

test("the ages of an ordered queue's parked messages are read only when asked for", async () => {
  await parkForApp(['a']);
  const { app, url } = await bootDashboard({ queues: [] });
  await app.get(Consumers).subscribe({ queue: 'jobs', orderBy: () => 'key' }, () => {});
  const page = await openPage(url);

  await page.see('Read their ages');
  expect(page.asked).not.toContain('ages');
  await page.push('Read their ages');

  await page.see(/^Parked .+\.\s*$/);
  expect(page.asked).toContain('ages');
});
