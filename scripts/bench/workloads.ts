import { type ContenderName, type Feature, NEST_PEERS, PEERS } from './contender.js';

export interface Workload {
  readonly id: string;
  readonly title: string;
  /**
   * `deliver` times a message from its publish to its handler. `retry` consumes with a handler that fails once for
   * each message. `stream` and `iterate` count the values of one call. `boot` times the start alone.
   */
  readonly kind: 'consume' | 'retry' | 'publish' | 'rpc' | 'deliver' | 'stream' | 'iterate' | 'boot';
  /** Messages that go first, unmeasured, until the compiler has done its work. */
  readonly warmUp: number;
  /** The messages of one round. */
  readonly count: number;
  /** Publishes or calls in flight; also the prefetch, which is 100 where this is 1. */
  readonly inFlight: number;
  readonly bytes: number;
  readonly queueType: 'classic' | 'quorum';
  readonly handlers: number;
  readonly features: readonly Feature[];
  readonly contenders: readonly ContenderName[];
  /** The id of the workload that this one varies, and is compared with. The two share their rounds. */
  readonly base?: string;
}

type Stated = Pick<Workload, 'id' | 'title' | 'kind' | 'warmUp' | 'count'> & Partial<Workload>;

const KIB = 1024;
const IN_NEST: readonly ContenderName[] = ['warren', ...NEST_PEERS];
const WITH_AMQPLIB: readonly ContenderName[] = [...IN_NEST, 'amqplib'];

const workload = (stated: Stated): Workload => ({
  inFlight: 100,
  bytes: 256,
  queueType: 'classic',
  handlers: 1,
  features: [],
  contenders: IN_NEST,
  ...stated,
});

const consume = workload({
  id: 'consume',
  title: 'Consume and ack',
  kind: 'consume',
  warmUp: 24_000,
  count: 20_000,
});
const rpc = workload({ id: 'rpc', title: 'RPC, 100 in flight', kind: 'rpc', warmUp: 16_000, count: 10_000 });
const serial = {
  ...rpc,
  id: 'rpc-serial',
  title: 'RPC, one at a time',
  warmUp: 10_000,
  count: 2000,
  inFlight: 1,
};
const publish = {
  ...consume,
  id: 'publish',
  title: 'Confirmed publish',
  kind: 'publish',
  inFlight: 500,
} as const;
const stream = workload({
  id: 'stream',
  title: 'Values of rpc.stream',
  kind: 'stream',
  warmUp: 9000,
  count: 16_000,
  contenders: ['warren'],
});

const medium = { bytes: 16 * KIB, warmUp: 1500, count: 4000, inFlight: 100, contenders: WITH_AMQPLIB };
const large = {
  bytes: KIB * KIB,
  warmUp: 100,
  count: 600,
  inFlight: 20,
  contenders: ['warren', 'amqplib'],
} as const;
const quorum = { queueType: 'quorum', warmUp: 9000, count: 12_000 } as const;

/** Another form of a workload, for other clients too. */
function form(of: Workload, suffix: string, words: string, changes: Partial<Workload>): Workload {
  return { ...of, id: `${of.id}-${suffix}`, title: `${of.title}, ${words}`, ...changes };
}

/** A form that only nestjs-warren runs, side by side with the plain one. */
function variation(of: Workload, suffix: string, words: string, changes: Partial<Workload>): Workload {
  return form(of, suffix, words, { contenders: ['warren'], base: of.id, ...changes });
}

const alone = form(consume, 'alone', 'without fairBy', { contenders: ['warren'] });

export const SUITES = {
  main: [consume, rpc, serial, publish].flatMap((plain): Workload[] => [
    { ...plain, contenders: ['warren', 'released', ...PEERS, 'replay'] },
    form(plain, 'headers', 'four headers', { features: ['headers'] }),
  ]),
  features: [
    ...[consume, rpc, publish].flatMap((plain) => [
      variation(plain, 'middleware', 'with an empty middleware', { features: ['middleware'] }),
      variation(plain, 'unsampled', 'telemetry, unsampled', { features: ['unsampled'] }),
      variation(plain, 'sampled', 'telemetry, sampled', {
        features: ['sampled'],
        contenders: ['warren', 'bare-sdk'],
      }),
    ]),
    // These two run apart, since fairBy would take the wait for many others' turns for a long backlog.
    alone,
    { ...variation(consume, 'fair', 'with fairBy', { features: ['fairBy'] }), base: alone.id },
    variation(consume, 'handlers', 'beside 199 idle handlers', { handlers: 200 }),
    variation(rpc, 'calls', 'raised to 1,000', { inFlight: 1000, count: 20_000 }),
    stream,
    { ...stream, id: 'iterate', title: 'Values of rpc.iterate', kind: 'iterate', base: stream.id },
  ],
  variants: [
    form(serial, 'cold', "a process's first 2,000", { warmUp: 0, count: 2000 }),
    form(publish, '16k', '16 KiB', medium),
    form(publish, '1m', '1 MiB', large),
    workload({
      id: 'boot',
      title: 'Boot with 200 handlers',
      kind: 'boot',
      warmUp: 0,
      count: 0,
      handlers: 200,
    }),
    workload({
      id: 'retry',
      title: 'A handler that fails once',
      kind: 'retry',
      warmUp: 10_000,
      count: 10_000,
      contenders: WITH_AMQPLIB,
    }),
    form(consume, 'defaults', 'each on its defaults', {
      features: ['defaults'],
      warmUp: 10_000,
      count: 20_000,
    }),
    // Without noDelay a call takes some 40 ms, so there can be only a few.
    form(serial, 'defaults', 'each on its defaults', { features: ['defaults'], warmUp: 10, count: 30 }),
    form(consume, 'quorum', 'quorum queue', quorum),
    form(publish, 'quorum', 'quorum queue', quorum),
    form(consume, 'validated', 'class-validator payload', {
      features: ['validation'],
      warmUp: 6000,
      count: 8000,
    }),
    form(consume, '16k', '16 KiB', { ...medium, count: 3000 }),
    form(consume, '1m', '1 MiB', { ...large, count: 400 }),
    workload({
      id: 'deliver',
      title: 'Publish to handler, one at a time',
      kind: 'deliver',
      warmUp: 450,
      count: 400,
      inFlight: 1,
    }),
  ],
} satisfies Record<string, readonly Workload[]>;

export const WORKLOADS: readonly Workload[] = Object.values(SUITES).flat();

/** The workloads with these ids or in these suites, and those that they are compared with. */
export function workloadsNamed(names: readonly string[]): Workload[] {
  const suites = Object.entries(SUITES).flatMap(([name, all]) => (names.includes(name) ? all : []));
  const named = WORKLOADS.filter((one) => names.includes(one.id) || suites.includes(one));
  return WORKLOADS.flatMap((one) => {
    if (named.includes(one)) return [one];
    return named.some(({ base }) => base === one.id) ? [{ ...one, contenders: ['warren'] as const }] : [];
  });
}

export function resized(original: Workload, factor: number): Workload {
  const { warmUp, count } = original;
  return { ...original, warmUp: Math.ceil(warmUp * factor), count: Math.ceil(count * factor) };
}

/** Groups the workloads that share their rounds. */
export function groupsOf(workloads: readonly Workload[]): Workload[][] {
  const groupOf = ({ id, base }: Workload): string => base ?? id;
  return [...new Set(workloads.map(groupOf))].map((group) =>
    workloads.filter((one) => groupOf(one) === group),
  );
}
