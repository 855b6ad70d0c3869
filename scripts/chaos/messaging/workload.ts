import { draw } from '../rig/random.js';

/** Each kind of message has a handler of its own, and all but the two events have a queue of their own. */
export const QUEUES = {
  job: 'chaos.jobs',
  event: 'chaos.events',
  'other-event': 'chaos.events',
  call: 'chaos.calls',
  stream: 'chaos.streams',
  ordered: 'chaos.ordered',
  batch: 'chaos.batches',
  /** Its handler depends on a service that has outages, behind a circuit breaker. */
  mail: 'chaos.mails',
  // An operator has made the rest; see operator-queues.ts.
  existing: 'chaos.existing',
  bounded: 'chaos.bounded',
  payment: 'chaos.payments',
  priority: 'chaos.priorities',
  /** Only the worker that dies just after boot consumes it. */
  restart: 'chaos.restarts',
} as const;
export type Kind = keyof typeof QUEUES;

export const PAYMENT_ROUTE = { exchange: 'chaos.orders', routingKey: 'order.paid' };
export const DEAD_LETTERS = 'chaos.dead-letters';
export const RETRY = { maxAttempts: 4, delaysMs: [100, 500] };
export const BREAKER = { failures: 3, cooldownMs: 500 };

/** While a file of this name is in the run's folder, the fault is on. */
export type Switch = 'dependency-down' | 'refusing-work';

/** What a handler does with a message. */
export type Fate =
  | 'fine'
  | 'slow'
  /** Throws twice. */
  | 'flaky'
  /** Asks once for a retry in place. The caller of such a stream leaves before the first value. */
  | 'hesitant'
  /** Runs into the handler's timeout once. */
  | 'stuck'
  /** Always throws. */
  | 'broken'
  /** Returns `Outcome.poison()`. */
  | 'refused'
  /** Returns `Outcome.reject()`. */
  | 'rejected'
  /** Throws once, so that it comes back through a wait queue, and then returns `Outcome.reject()`. */
  | 'rejected-later'
  /** Ends the process. */
  | 'killer';

export interface Payload {
  readonly n: number;
  readonly fate: Fate;
  readonly text: string;
}

export interface Planned {
  readonly kind: Kind;
  readonly fate: Fate;
  readonly timeoutMs: number;
}

/** Of every 50 messages. */
const MIX: Partial<Record<Kind, number>> = {
  job: 24,
  event: 3,
  'other-event': 3,
  call: 3,
  stream: 1,
  ordered: 3,
  batch: 3,
  mail: 1,
  existing: 3,
  bounded: 2,
  payment: 2,
  priority: 2,
};
const CYCLE = (Object.keys(MIX) as Kind[]).flatMap((kind) => Array<Kind>(MIX[kind]!).fill(kind));
const NEWER_THAN_THE_RELEASE: readonly Kind[] = ['stream', 'mail'];

type Shares = Partial<Record<Fate, number>>;
const WITHOUT_TIMEOUTS: Shares = { flaky: 0.02, hesitant: 0.002, slow: 0.002, broken: 0.003, refused: 0.003 };
const USUAL: Shares = { ...WITHOUT_TIMEOUTS, stuck: 0.0002 };
const FATES: Partial<Record<Kind, Shares>> = {
  stream: { hesitant: 0.2 },
  // A timeout fails a whole batch, and lets an ordered handler overlap with the next.
  batch: WITHOUT_TIMEOUTS,
  ordered: WITHOUT_TIMEOUTS,
  mail: {},
  payment: { rejected: 0.05, 'rejected-later': 0.05, refused: 0.003 },
  priority: { refused: 0.1 },
  restart: {},
};

/** The kinds of the steady flow. */
export function flowingKinds(isReleased: boolean): Kind[] {
  return [...new Set(CYCLE)].filter((kind) => !isReleased || !NEWER_THAN_THE_RELEASE.includes(kind));
}

export function fatesOf(kind: Kind): Shares {
  return FATES[kind] ?? USUAL;
}

export function kindOf(n: number, isReleased: boolean): Kind {
  // The stride spreads each kind over the cycle.
  const kind = CYCLE[(n * 13) % CYCLE.length]!;
  return isReleased && NEWER_THAN_THE_RELEASE.includes(kind) ? 'job' : kind;
}

export function planMessage(seed: number, n: number, kind: Kind): Planned {
  let left = draw(seed, n);
  const shares = Object.entries(fatesOf(kind)) as [Fate, number][];
  const fate = shares.find(([, share]) => (left -= share) < 0)?.[0] ?? 'fine';
  // Short deadlines make faults fail publishes, both before and after they were written.
  const isHasty = n % 7 === 0 && kind !== 'restart';
  const timeoutMs = isHasty ? 250 : kind === 'stream' ? 2000 : kind === 'call' ? 5000 : 30_000;
  return { kind, fate, timeoutMs };
}

export function isRequest(kind: Kind): boolean {
  return kind === 'call' || kind === 'stream';
}

export function mustBeParked(fate: Fate): boolean {
  return fate === 'broken' || fate === 'refused' || fate === 'killer';
}

export function mustBeRejected(fate: Fate): boolean {
  return fate === 'rejected' || fate === 'rejected-later';
}

/** The key of an ordered message. */
export function keyOf(n: number): number {
  return n % 17;
}

/** About 200 bytes that belong to this number alone, to show a damaged or swapped body. */
export function textOf(n: number): string {
  return ''.padEnd(200, `${n}é`);
}

export function answerTo(n: number): number {
  return 3 * n + 1;
}
