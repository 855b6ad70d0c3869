import { type ChildProcess, fork } from 'node:child_process';
import { mkdir, mkdtemp, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type Plugin } from 'esbuild';
import { type FixedFault, putBack } from '../fixed-faults.js';
import type { Order, Result } from './protocol.js';

const BUILD = fileURLToPath(new URL('../../../build', import.meta.url));
const LIB = fileURLToPath(new URL('../../../lib', import.meta.url));
const SEEDS_PER_ORDER = 25;
/** A run's garbage dies young if the young generation can hold a whole run. */
const NODE_FLAGS = ['--max-semi-space-size=64', '--single-threaded-gc'];

/** Runs the seeds in `jobs` processes, and reports each result until `report` returns `false`. */
export async function runSeeds(
  order: Order,
  jobs: number,
  report: (result: Result) => boolean,
): Promise<void> {
  await mkdir(BUILD, { recursive: true });
  const folder = await mkdtemp(join(BUILD, 'simulation-'));
  const workers: ChildProcess[] = [];
  try {
    const script = await bundle(folder, order.fault);
    const left = [...order.seeds];
    const work = async (): Promise<void> => {
      const worker = fork(script, {
        execArgv: [...NODE_FLAGS, ...(order.wantsTrace ? ['--enable-source-maps'] : [])],
      });
      workers.push(worker);
      while (left.length > 0) {
        const results = await ask(worker, { ...order, seeds: left.splice(0, SEEDS_PER_ORDER) });
        if (!results.every(report)) left.length = 0;
      }
    };
    await Promise.all(Array.from({ length: Math.min(jobs, Math.ceil(left.length / SEEDS_PER_ORDER)) }, work));
  } finally {
    for (const worker of workers) worker.kill();
    await rm(folder, { recursive: true, force: true });
  }
}

async function bundle(folder: string, fault: FixedFault | undefined): Promise<string> {
  const outfile = join(folder, 'worker.mjs');
  await build({
    entryPoints: [fileURLToPath(new URL('worker.ts', import.meta.url))],
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
    sourcemap: true,
    plugins: fault ? [await withFault(fault)] : [],
  });
  return outfile;
}

async function withFault(fault: FixedFault): Promise<Plugin> {
  const file = join(LIB, fault.file);
  const contents = putBack(fault, await readFile(file, 'utf8'));
  return {
    name: fault.name,
    setup: (bundler) =>
      bundler.onLoad({ filter: /\.ts$/ }, ({ path }) =>
        path === file ? { contents, loader: 'ts' } : undefined,
      ),
  };
}

function ask(worker: ChildProcess, order: Order): Promise<Result[]> {
  return new Promise((resolve, reject) => {
    const died = (): void => reject(new Error(`A worker died in the seeds ${order.seeds.join(', ')}`));
    worker.once('exit', died).once('message', (results: Result[]) => {
      worker.off('exit', died);
      resolve(results);
    });
    worker.send(order);
  });
}
