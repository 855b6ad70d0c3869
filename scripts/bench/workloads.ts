import { type ContenderName, NEST_PEERS, PEERS } from './contender.js';

export interface Workload {
  readonly id: string;
  readonly title: string;
  /** `deliver` times a message from its publish to its handler. `boot` times the start alone. */
  readonly kind: 'consume' | 'publish' | 'rpc' | 'deliver' | 'boot';
  /** Messages that go first, unmeasured, until the compiler has done its work. */
  readonly warmUp: number;
  /** Measured messages. */
  readonly count: number;
  /** Publishes or calls in flight; also the prefetch, which is 100 where this is 1. */
  readonly inFlight: number;
  readonly bytes: number;
  readonly queueType: 'classic' | 'quorum';
  readonly handlers: number;
  readonly validates: boolean;
  readonly contenders: readonly ContenderName[];
  /** The least rate and the most CPU, as ratios to the better Nest peer. */
  readonly target?: { readonly rate: number; readonly cpu?: number };
  /** The id of the workload of which this is a larger form. The two share their rounds. */
  readonly grows?: string;
}

type Stated = Pick<Workload, 'id' | 'title' | 'kind' | 'warmUp' | 'count'> & Partial<Workload>;

const KIB = 1024;
const [WARM_UP_SLICES, MAX_SLICES] = [3, 8];
/** A slice opens with a burst, or with what the broker sent during the wait. That must be a small part of it. */
const MIN_WINDOWS_PER_SLICE = 10;
const OURS = ['warren'] as const;

const workload = (stated: Stated): Workload => ({
  inFlight: 100,
  bytes: 256,
  queueType: 'classic',
  handlers: 1,
  validates: false,
  contenders: [...OURS, ...PEERS, ...(stated.target ? (['replay'] as const) : [])],
  ...stated,
});

const consume = { kind: 'consume', warmUp: 21_000, count: 40_000 } as const;
const publish = { kind: 'publish', warmUp: 21_000, count: 48_000, inFlight: 500 } as const;
const rpc = { kind: 'rpc', warmUp: 15_000, count: 20_000 } as const;
const medium = { bytes: 16 * KIB, warmUp: 3000, count: 8000 } as const;
const large = { bytes: KIB * KIB, warmUp: 30, count: 200, inFlight: 20 } as const;
const quorum = { queueType: 'quorum', warmUp: 9000, count: 16_000 } as const;

export const SUITES: Record<string, readonly Workload[]> = {
  targets: [
    { ...consume, id: 'consume', title: 'Consume and ack, prefetch 100', target: { rate: 1.35, cpu: 0.7 } },
    { ...rpc, id: 'rpc', title: 'RPC, 100 in flight', target: { rate: 1.8 } },
    {
      ...rpc,
      id: 'rpc-serial',
      title: 'RPC, one at a time',
      warmUp: 9000,
      count: 3200,
      inFlight: 1,
      target: { rate: 1.25 },
    },
    { ...publish, id: 'publish', title: 'Confirmed publish, 500 in flight', target: { rate: 1, cpu: 0.9 } },
  ].map(workload),
  variants: (
    [
      {
        id: 'deliver',
        title: 'Publish to handler, one at a time',
        kind: 'deliver',
        warmUp: 900,
        count: 800,
        inFlight: 1,
      },
      { ...consume, ...medium, id: 'consume-16k', title: 'Consume, 16 KiB', count: 4000 },
      { ...publish, ...medium, id: 'publish-16k', title: 'Publish, 16 KiB' },
      { ...consume, ...large, id: 'consume-1m', title: 'Consume, 1 MiB, prefetch 20' },
      { ...publish, ...large, id: 'publish-1m', title: 'Publish, 1 MiB, 20 in flight' },
      { ...consume, ...quorum, id: 'consume-quorum', title: 'Consume, quorum queue' },
      { ...publish, ...quorum, id: 'publish-quorum', title: 'Publish, quorum queue' },
      {
        ...consume,
        id: 'consume-validated',
        title: 'Consume, class-validator payload',
        warmUp: 12_000,
        count: 16_000,
        validates: true,
        contenders: [...OURS, ...NEST_PEERS],
      },
      { id: 'boot', title: 'Boot with 200 handlers', kind: 'boot', warmUp: 0, count: 0, handlers: 200 },
    ] satisfies Stated[]
  ).map(workload),
  scale: (
    [
      {
        ...consume,
        id: 'scale-consume',
        title: 'Consume: 24,000 messages, 20 handlers',
        count: 24_000,
        handlers: 20,
      },
      {
        ...consume,
        id: 'scale-messages',
        title: 'Consume: 240,000 messages, 20 handlers',
        count: 240_000,
        handlers: 20,
        grows: 'scale-consume',
      },
      {
        ...consume,
        id: 'scale-handlers',
        title: 'Consume: 24,000 messages, 200 handlers',
        count: 24_000,
        handlers: 200,
        grows: 'scale-consume',
      },
      { ...rpc, id: 'scale-rpc', title: 'RPC: 100 in flight', count: 80_000 },
      {
        ...rpc,
        id: 'scale-calls',
        title: 'RPC: 1,000 in flight',
        count: 80_000,
        inFlight: 1000,
        grows: 'scale-rpc',
      },
    ] satisfies Stated[]
  ).map((stated) => workload({ ...stated, contenders: OURS })),
};

export function resized(original: Workload, factor: number): Workload {
  const { warmUp, count } = original;
  return { ...original, warmUp: Math.ceil(warmUp * factor), count: Math.ceil(count * factor) };
}

/** Groups the workloads that share their rounds. */
export function heatsOf(workloads: readonly Workload[]): Workload[][] {
  const heatOf = ({ id, grows }: Workload): string => grows ?? id;
  return [...new Set(workloads.map(heatOf))].map((heat) => workloads.filter((one) => heatOf(one) === heat));
}

/** How many messages are done at the end of each turn. */
export function slicesOf({ warmUp, count, inFlight }: Workload): number[] {
  const measured = Math.min(Math.max(Math.floor(count / inFlight / MIN_WINDOWS_PER_SLICE), 1), MAX_SLICES);
  const ends = (from: number, size: number, slices: number): number[] =>
    Array.from({ length: slices }, (_, at) => from + Math.ceil((size * (at + 1)) / slices));
  return [...new Set([...ends(0, warmUp, WARM_UP_SLICES), ...ends(warmUp, count, measured)])];
}
