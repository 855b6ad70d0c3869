// One contender's part in one round, in a process of its own. It works only during its turns.
import {
  type Contender,
  type ContenderName,
  type Order,
  orderMaker,
  type Running,
  type Setup,
} from './contender.js';
import { peakMib } from './peak-memory.js';
import { Stopwatch, type Timing } from './stopwatch.js';
import { awaitTurn } from './turns.js';
import { runsWithoutBreaks, slicesOf, type Workload } from './workloads.js';

export interface Part {
  readonly contender: ContenderName;
  readonly workload: Workload;
  readonly setup: Setup;
  readonly brokerPid: number | undefined;
}

interface Latency {
  readonly p50Ms?: number;
  readonly p99Ms?: number;
}

export interface Sample extends Timing, Latency {
  readonly peakMib: number;
}

const { contender: name, workload, setup, brokerPid } = JSON.parse(process.argv[2] ?? '') as Part;
const { contender } = (await import(`./contenders/${name}.js`)) as { contender: Contender };
const { warmUp, count } = workload;
const total = warmUp + count;
const makeOrder = orderMaker(workload.bytes);
const stopwatch = new Stopwatch(brokerPid);
const running: Running[] = [];

async function keep<T extends Running>(starting: Promise<T>): Promise<T> {
  running.push(await starting);
  return starting;
}

/** Between two slices, when `done` messages have been handled. */
function takeTurns(done: number): void {
  stopwatch.pause();
  if (done === 0 || !runsWithoutBreaks(workload)) awaitTurn();
  if (done >= warmUp) stopwatch.resume();
}

/** The queue is filled before the first turn. Each message must be handled, and only once. */
function consume(): Promise<Latency> {
  const seen = new Uint8Array(total);
  const failed = new Uint8Array(total).fill(setup.failsOnce ? 0 : 1);
  const ends = slicesOf(workload);
  let done = 0;
  return new Promise((resolve, reject) => {
    const handle = ({ id }: Order): void => {
      if (failed[id] === 0) {
        failed[id] = 1;
        throw new Error('The first attempt fails');
      }
      if (seen[id] !== 0) reject(new Error(`Message ${id} is unknown, or came twice`));
      seen[id] = 1;
      if (++done !== ends[0]) return;
      ends.shift();
      if (done < total) takeTurns(done);
      else resolve({});
    };
    keep(contender.consume(setup, handle)).then(() => takeTurns(0), reject);
  });
}

/** Keeps `inFlight` sends under way. A slice ends when all its sends have. */
async function drive(send: (order: Order) => PromiseLike<unknown>, expectsEcho: boolean): Promise<Latency> {
  const latencies = new Float64Array(total);
  let next = 0;
  const loop = async (end: number): Promise<void> => {
    while (next < end) {
      const id = next++;
      const at = performance.now();
      const result = await send(makeOrder(id));
      latencies[id] = performance.now() - at;
      if (expectsEcho && (result as Order).id !== id) throw new Error(`Message ${id} got another's answer`);
    }
  };
  for (const end of slicesOf(workload)) {
    takeTurns(next);
    await Promise.all(Array.from({ length: workload.inFlight }, () => loop(end)));
  }
  stopwatch.pause();
  const sorted = latencies.subarray(warmUp).sort();
  const percentile = (share: number): number | undefined => sorted[Math.floor(sorted.length * share)];
  return { p50Ms: percentile(0.5), p99Ms: percentile(0.99) };
}

/** Each slice is one call. Its values must all come, in order. */
async function readStreams(kind: 'stream' | 'iterate'): Promise<Latency> {
  if (!contender.streams) throw new Error(`${name} has no streaming calls`);
  const streams = await keep(contender.streams(setup));
  let next = 0;
  for (const to of slicesOf(workload)) {
    takeTurns(next);
    await streams[kind]({ from: next, to }, ({ id }) => {
      if (id !== next++) throw new Error(`Value ${id} came out of order`);
    });
    if (next !== to) throw new Error(`A stream ended after value ${next}, and not ${to}`);
  }
  return {};
}

async function measure(): Promise<Latency> {
  if (workload.kind === 'consume' || workload.kind === 'retry') return consume();
  if (workload.kind === 'stream' || workload.kind === 'iterate') return readStreams(workload.kind);
  if (workload.kind === 'boot') {
    takeTurns(0);
    await keep(contender.consume(setup, () => undefined));
    return {};
  }
  // The consumer starts first: golevelup finds handlers only in the first app of a process.
  let arrived: (order: Order) => void;
  if (workload.kind === 'deliver') await keep(contender.consume(setup, (order) => arrived(order)));
  const sender = await keep(workload.kind === 'rpc' ? contender.rpc(setup) : contender.publisher(setup));
  if (workload.kind !== 'deliver') return drive((order) => sender.send(order), workload.kind === 'rpc');
  const deliver = (order: Order): Promise<Order> =>
    new Promise((resolve, reject) => {
      arrived = resolve;
      sender.send(order).then(undefined, reject);
    });
  return drive(deliver, true);
}

const latency = await measure();
const sample: Sample = { ...stopwatch.stop(), ...latency, peakMib: peakMib() };
// Some clients drop acks that are still unwritten when they close.
await new Promise((resolve) => setTimeout(resolve, 50));
for (const part of running) await part.close();
process.stdout.write(`${JSON.stringify(sample)}\n`, () => process.exit(0));
