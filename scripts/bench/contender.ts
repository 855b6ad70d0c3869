export interface Order {
  id: number;
  customer: string;
  total: number;
  paid: boolean;
  note: string;
}

/**
 * `headers` puts `HEADERS` on each message, and `validation` makes the payload a class-validator class. With `defaults`,
 * a client gets no option that it does not need. The rest are for nestjs-warren alone. `sampled` and `unsampled` are
 * telemetry that records every span, or none.
 */
export type Feature =
  'headers' | 'validation' | 'defaults' | 'middleware' | 'sampled' | 'unsampled' | 'fairBy';

export const HEADERS = {
  traceparent: '00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01',
  tenant: 'acme-corporation',
  region: 'eu-west-1',
  version: 3,
} as const;

/** The environment variable that tells a subject where the build of the last release is. */
export const RELEASED_FOLDER_VARIABLE = 'WARREN_RELEASED_FOLDER';

export interface Setup {
  readonly url: string;
  /** The queues exist. Messages go to the first; the others only give a contender more handlers. */
  readonly queues: readonly [string, ...string[]];
  /** Also the concurrency. */
  readonly prefetch: number;
  readonly features: readonly Feature[];
  /** The handler throws at its first sight of each message, which must then come again. */
  readonly failsOnce: boolean;
}

export interface Running {
  close(): Promise<unknown>;
}

export interface Sender extends Running {
  send(order: Order): PromiseLike<unknown>;
}

/** Asks for the orders with these ids in one call, and passes each to `take`. */
type ReadRange = (range: { from: number; to: number }, take: (order: Order) => void) => Promise<void>;

export interface Streams extends Running {
  readonly stream: ReadRange;
  readonly iterate: ReadRange;
}

/** One client library, used as its own documentation advises. */
export interface Contender {
  /** Parses each message, awaits `handle`, and then acks. */
  consume(setup: Setup, handle: (order: Order) => void): Promise<Running>;
  /** `send` publishes a persistent message and ends with its confirm. */
  publisher(setup: Setup): Promise<Sender>;
  /** Both ends of a call. `send` gives the reply, which is the request again. */
  rpc(setup: Setup): Promise<Sender>;
  /** Both ends of a call with many replies. */
  streams?(setup: Setup): Promise<Streams>;
}

export const CONTENDERS = {
  warren: 'nestjs-warren',
  released: 'the last release',
  golevelup: '@golevelup/nestjs-rabbitmq',
  microservices: '@nestjs/microservices',
  amqplib: 'amqplib',
  'rabbitmq-client': 'rabbitmq-client',
  'bare-sdk': 'the OpenTelemetry SDK by hand',
  replay: 'no client: replayed frames',
} as const;

export type ContenderName = keyof typeof CONTENDERS;

export const NEST_PEERS: readonly ContenderName[] = ['golevelup', 'microservices'];
export const PEERS: readonly ContenderName[] = [...NEST_PEERS, 'amqplib', 'rabbitmq-client'];

/** Makes orders whose JSON has about this many bytes. */
export function orderMaker(bytes: number): (id: number) => Order {
  const order = (id: number, note: string): Order => ({
    id,
    customer: 'customer-1042',
    total: 129.95,
    paid: true,
    note,
  });
  const note = 'n'.repeat(bytes - JSON.stringify(order(10_000, '')).length);
  return (id) => order(id, note);
}
