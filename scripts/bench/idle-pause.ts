// What the stored pause costs an idle app: its boot, its CPU and the broker's, with `storedPause` on and off.
import 'reflect-metadata';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { Consumer, RabbitModule } from 'nestjs-warren';
import { startBroker } from '../broker/index.js';
import { boot } from './contenders/nest-app.js';

interface Cost {
  readonly bootMs: number;
  readonly appCpuMs: number;
  readonly brokerCpuMs: number;
}

/** The time between two polls, so that each window holds exactly one. */
const WINDOW_MS = 3000;
/** Lets the channels of the boot's declarations close. */
const SETTLE_MS = 1000;
const MS_PER_TICK = 10;

const { consumers, rounds } = new Command('npm run bench:pause --')
  .option('--consumers <count>', 'how many queues the app consumes from', Number, 300)
  .option('--rounds <count>', 'how often each setting is measured', Number, 5)
  .parse()
  .opts<{ consumers: number; rounds: number }>();

/** The poll's cost does not depend on the type of the work queue, and classic ones are created soonest. */
function workerOf(queue: string): new () => object {
  class Worker {
    handle(): void {}
  }
  const decorate = Consumer({ name: queue, queue, queueOptions: { type: 'classic' }, poison: 'log' });
  decorate(Worker.prototype, 'handle', Object.getOwnPropertyDescriptor(Worker.prototype, 'handle')!);
  return Worker;
}

/** Only Linux tells the CPU time of another process. */
function cpuMsOf(pid: number | undefined): number {
  if (pid === undefined || process.platform !== 'linux') return NaN;
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8')
    .replace(/^.*\) /s, '')
    .split(' ');
  return (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK;
}

const providers = Array.from({ length: consumers }, (_, index) => workerOf(`idle.${index}`));
const broker = await startBroker();

async function measure(storedPause: boolean, windowMs: number): Promise<Cost> {
  const imports = [RabbitModule.forRoot({ url: broker.url, storedPause })];
  const startedAt = performance.now();
  const app = await boot({ failsOnce: false }, { imports, providers });
  const bootMs = performance.now() - startedAt;
  await sleep(Math.min(SETTLE_MS, windowMs));
  const [appBefore, brokerBefore] = [process.cpuUsage(), cpuMsOf(broker.pid)];
  await sleep(windowMs);
  const { user, system } = process.cpuUsage(appBefore);
  const brokerMs = cpuMsOf(broker.pid) - brokerBefore;
  await app.close();
  const perSecond = (cpuMs: number): number => (cpuMs * 1000) / windowMs;
  return { bootMs, appCpuMs: perSecond((user + system) / 1000), brokerCpuMs: perSecond(brokerMs) };
}

function row(label: string, costs: readonly Cost[]): string {
  const median = (key: keyof Cost): string =>
    costs
      .map((cost) => cost[key])
      .toSorted((a, b) => a - b)
      [costs.length >> 1]!.toFixed(1);
  return `| ${label} | ${median('bootMs')} | ${median('appCpuMs')} | ${median('brokerCpuMs')} |`;
}

try {
  await measure(false, 0);
  const first = await measure(true, 0);
  const [on, off]: [Cost[], Cost[]] = [[], []];
  for (let round = 0; round < rounds; round++) {
    off.push(await measure(false, WINDOW_MS));
    on.push(await measure(true, WINDOW_MS));
  }
  console.log(`${consumers} idle consumers, medians of ${rounds} rounds.\n`);
  console.log(
    '| `storedPause` | Boot, ms | App CPU, ms a second | Broker CPU, ms a second |\n| --- | --- | --- | --- |',
  );
  console.log(`${row('off', off)}\n${row('on', on)}\n`);
  console.log(`The one boot that created the exchanges took ${Math.round(first.bootMs)} ms.`);
} finally {
  await broker.close();
}
