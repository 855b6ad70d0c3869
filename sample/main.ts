import 'reflect-metadata';
import { resolve } from 'node:path';
import { NestFactory } from '@nestjs/core';
import { Command, InvalidArgumentError } from 'commander';
import { prepareDemo } from './demo/demo.module.js';
import { Journal } from './demo/journal.js';
import { readOrderFile } from './demo/order-file.js';
import { OrderImport } from './demo/order-import.js';
import { print, printReport } from './demo/report.js';

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) < 65_536) return Number(text);
  throw new InvalidArgumentError('Give a number from 0 to 65535.');
}

async function runShop(file: string | undefined, options: { serve?: true; port: number }): Promise<void> {
  // npm runs scripts in the project's root, and keeps the folder where the user typed in INIT_CWD.
  const lines = await readOrderFile(file ? resolve(process.env.INIT_CWD ?? '', file) : 'sample/orders.jsonl');

  const { root, broker } = await prepareDemo();
  const app = await NestFactory.create(root, { abortOnError: false });
  await app.enableShutdownHooks().init();

  const reports = await app.get(OrderImport).run(lines);
  printReport(reports);

  if (options.serve) {
    app.get(Journal).entries$.subscribe(({ orderId, text }) => print(`Order ${orderId}: ${text}`));
    await app.listen(options.port, '127.0.0.1');
    const url = await app.getUrl();
    print(`The dashboard is at ${url}/warren`);
    print(`Serving POST /orders, GET /health and GET /metrics at ${url} until Ctrl-C`);
    return;
  }
  await app.close();
  await broker?.close();
  if (reports.some((report) => report.result === 'unfinished')) process.exitCode = 1;
}

await new Command('npm start --')
  .description(
    'Runs a small shop. RABBITMQ_URL and DATABASE_URL name its servers; without them it brings its own.',
  )
  .argument('[file]', 'orders as JSON Lines (default: sample/orders.jsonl)')
  .option('--serve', 'stay up afterwards, with the dashboard, and take orders at POST /orders')
  .option('--port <number>', 'the port to serve on; 0 picks a free one', parsePort, 3000)
  .action(runShop)
  .parseAsync()
  .catch((error: Error) => {
    console.error(error.message);
    process.exit(1);
  });
