// One contender's part in a workload, in a process of its own. It works only during its turns.
import {
  type Contender,
  type ContenderName,
  type Order,
  orderMaker,
  type Running,
  type Setup,
} from './contender.js';
import { type Leg, runsInOneTurn } from './legs.js';
import { peakMib } from './peak-memory.js';
import { Stopwatch, type Timing } from './stopwatch.js';
import { awaitTurn } from './turns.js';
import type { Workload } from './workloads.js';

export interface Part {
  readonly contender: ContenderName;
  readonly workload: Workload;
  readonly legs: readonly Leg[];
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

const { contender: name, workload, legs, setup, brokerPid } = JSON.parse(process.argv[2] ?? '') as Part;
const { contender } = (await import(`./contenders/${name}.js`)) as { contender: Contender };
const ends = legs.flatMap((leg) => leg.ends);
const total = ends.at(-1) ?? 0;
const makeOrder = orderMaker(workload.bytes);
const latencies = ['publish', 'rpc', 'deliver'].includes(workload.kind) ? new Float64Array(total) : undefined;
const running: Running[] = [];
let stopwatch = new Stopwatch(brokerPid);

async function keep<T extends Running>(starting: Promise<T>): Promise<T> {
  running.push(await starting);
  return starting;
}

function takeFirstTurn(): void {
  awaitTurn();
  if (workload.warmUp === 0) stopwatch.resume();
}

/** Ends the turn in which the messages up to `done` were handled, and waits for the next. */
function endTurn(done: number): void {
  stopwatch.pause();
  if (legs.some(({ to }) => to === done)) {
    awaitTurn(sampleUpTo(done));
    stopwatch = new Stopwatch(brokerPid);
  } else if (!runsInOneTurn(workload)) awaitTurn();
  if (done >= workload.warmUp) stopwatch.resume();
}

function sampleUpTo(done: number): Sample {
  const timing = stopwatch.stop();
  const sorted = latencies?.subarray(Math.max(done - workload.count, 0), done).sort();
  const percentile = (share: number): number | undefined => sorted?.[Math.floor(sorted.length * share)];
  return { ...timing, p50Ms: percentile(0.5), p99Ms: percentile(0.99), peakMib: peakMib() };
}

/** The queue is filled before each leg. Each message must be handled, and only once. */
function consume(): Promise<void> {
  const callsSoFar = new Uint8Array(total);
  const callsEach = setup.failsOnce ? 2 : 1;
  let calls = 0;
  return new Promise((resolve, reject) => {
    const handle = ({ id }: Order): void => {
      if (!(callsSoFar[id]!++ < callsEach)) reject(new Error(`Message ${id} is unknown, or came too often`));
      // Turns go by calls, since a copy joins the back of its queue and a requeued message the front.
      if (++calls === ends[0]! * callsEach) endTurn(ends.shift()!);
      if (ends.length === 0) resolve();
      if (callsSoFar[id]! < callsEach) throw new Error('The first attempt fails');
    };
    if (runsInOneTurn(workload)) takeFirstTurn();
    keep(contender.consume(setup, handle)).then(() => runsInOneTurn(workload) || takeFirstTurn(), reject);
  });
}

/** Keeps `inFlight` sends under way. A turn ends when all its sends have. */
async function drive(send: (order: Order) => PromiseLike<unknown>, expectsEcho: boolean): Promise<void> {
  let next = 0;
  const loop = async (end: number): Promise<void> => {
    while (next < end) {
      const id = next++;
      const at = performance.now();
      const result = await send(makeOrder(id));
      latencies![id] = performance.now() - at;
      if (expectsEcho && (result as Order).id !== id) throw new Error(`Message ${id} got another's answer`);
    }
  };
  takeFirstTurn();
  for (const end of ends) {
    await Promise.all(Array.from({ length: workload.inFlight }, () => loop(end)));
    endTurn(end);
  }
}

/** Each turn is one call. Its values must all come, in order. */
async function readStreams(kind: 'stream' | 'iterate'): Promise<void> {
  if (!contender.streams) throw new Error(`${name} has no streaming calls`);
  const streams = await keep(contender.streams(setup));
  let next = 0;
  takeFirstTurn();
  for (const to of ends) {
    await streams[kind]({ from: next, to }, ({ id }) => {
      if (id !== next++) throw new Error(`Value ${id} came out of order`);
    });
    if (next !== to) throw new Error(`A stream ended after value ${next}, and not ${to}`);
    endTurn(to);
  }
}

async function play(): Promise<void> {
  if (workload.kind === 'consume' || workload.kind === 'retry') return consume();
  if (workload.kind === 'stream' || workload.kind === 'iterate') return readStreams(workload.kind);
  if (workload.kind === 'boot') {
    takeFirstTurn();
    await keep(contender.consume(setup, () => undefined));
    return endTurn(0);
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

await play();
// Some clients drop acks that are still unwritten when they close.
await new Promise((resolve) => setTimeout(resolve, 50));
for (const part of running) await part.close();
process.exit(0);
