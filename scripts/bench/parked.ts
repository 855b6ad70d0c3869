// How soon the dashboard shows its first results from a large poison queue, and the memory of the app and the page meanwhile.
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { connect } from 'amqplib';
import { Command, Option } from 'commander';
import { chromium, type Locator } from 'playwright-core';
import { RabbitDashboardModule } from '../../lib/dashboard.js';
import { Consumers, RabbitModule } from '../../lib/index.js';
import { startBroker } from '../broker/index.js';
import { findProgram } from '../broker/programs.js';

const { count, only } = new Command('npm run bench:parked --')
  .option('--count <messages>', 'how many messages are parked', Number, 100_000)
  .addOption(new Option('--only <view>', 'measure one view').choices(['search', 'causes']))
  .parse()
  .opts<{ count: number; only?: string }>();

const QUORUM = { arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': 2_147_483_647 } };
const ERRORS = ['order # not found', 'the provider answered 503 for #', 'the amount of # is not a number'];
/** The search looks for one customer, who has every so many orders. */
const CUSTOMERS = 1000;
const SAMPLE_EVERY_MS = 3000;

/** Parks orders of about 1 kB. */
async function park(url: string): Promise<void> {
  const connection = await connect(url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  await channel.assertQueue('orders.poison', QUORUM);
  const lines = Array.from({ length: 20 }, (_, index) => ({
    sku: `item-${index}`,
    quantity: 1,
    price: 19.9,
  }));
  for (let order = 1; order <= count; order++) {
    const body = Buffer.from(JSON.stringify({ order, customer: `customer-${order % CUSTOMERS}`, lines }));
    const headers = {
      'X-Original-Queue': 'orders',
      'X-Poison-Reason': 'attempts-exhausted',
      'X-Poison-Error': ERRORS[order % ERRORS.length]!.replace('#', String(order)),
      'X-Discarded-Time': new Date().toISOString(),
    };
    channel.sendToQueue('orders.poison', body, { messageId: `m${order}`, persistent: true, headers });
    if (order % 2000 === 0 || order === count) await channel.waitForConfirms();
  }
  await connection.close();
}

const broker = await startBroker();
const executablePath = process.env.WARREN_CHROMIUM ?? findProgram('chromium');
const [browser] = await Promise.all([chromium.launch({ executablePath }), park(broker.url)]);
const imports = [
  RabbitModule.forRoot({ url: broker.url }),
  RabbitDashboardModule.forRoot({ guards: 'none' }),
];
// oxlint-disable-next-line typescript/no-extraneous-class
class Shop {}
Module({ imports })(Shop);
const app = await NestFactory.create(Shop, { logger: ['error'], forceCloseConnections: true });
try {
  await app.listen(0, '127.0.0.1');
  await app.get(Consumers).subscribe({ queue: 'orders' }, () => {});
  const page = await browser.newPage();
  const devTools = await page.context().newCDPSession(page);
  const address = `${await app.getUrl()}/warren`;

  /** What the app and the page keep after a collection, in MiB. */
  const heaps = async (): Promise<number[]> => {
    await devTools.send('HeapProfiler.collectGarbage');
    const { usedSize } = await devTools.send('Runtime.getHeapUsage');
    gc!();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return [heapUsed + arrayBuffers, usedSize].map((bytes) => bytes / 2 ** 20);
  };

  const measure = async (view: string, start: Locator, first: Locator, last: Locator): Promise<void> => {
    await start.waitFor();
    const before = await heaps();
    const startedAt = performance.now();
    const seconds = (): string => ((performance.now() - startedAt) / 1000).toFixed(1);
    await start.click();
    await first.first().waitFor();
    console.log(`${view}: the first result after ${seconds()} s`);
    const ended = last.waitFor({ timeout: 0 }).then(seconds);
    const samples: number[][] = [];
    do samples.push(await heaps());
    while (!(await Promise.race([ended, sleep(SAMPLE_EVERY_MS)])));
    samples.push(await heaps());
    const [ofApp, ofPage] = before.map((base, index) =>
      Math.max(...samples.map((one) => one[index]! - base)).toFixed(1),
    );
    console.log(
      `${view}: all ${count} after ${await ended} s; at most ${ofApp} MiB more in the app, and ${ofPage} in the page`,
    );
  };
  const button = (name: string): Locator => page.getByRole('button', { name, exact: true });

  if (only !== 'causes') {
    await page.goto(`${address}#/find`);
    await page.getByRole('searchbox').fill(`customer-${CUSTOMERS / 2}`);
    const verdict = page.getByRole('heading', {
      name: `${Math.round(count / CUSTOMERS)} matches`,
      exact: true,
    });
    await measure('search', button('Search'), page.locator('.hit'), verdict);
  }
  if (only !== 'search') {
    await page.goto(`${address}#/queues/orders/parked`);
    await measure('causes', button('Read them'), page.locator('.cause'), button('Export all'));
  }
} finally {
  await browser.close();
  await app.close();
  await broker.close();
}
