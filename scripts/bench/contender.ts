export interface Order {
  id: number;
  customer: string;
  total: number;
  paid: boolean;
  note: string;
}

export interface Setup {
  readonly url: string;
  /** The queues exist. Messages go to the first; the others only give a contender more handlers. */
  readonly queues: readonly [string, ...string[]];
  /** Also the concurrency. */
  readonly prefetch: number;
  /** Whether the payload is a class-validator class. */
  readonly validates: boolean;
}

export interface Running {
  close(): Promise<unknown>;
}

export interface Sender extends Running {
  send(order: Order): PromiseLike<unknown>;
}

/** One client library, used as its own documentation advises. */
export interface Contender {
  /** Parses each message, awaits `handle`, and then acks. */
  consume(setup: Setup, handle: (order: Order) => void): Promise<Running>;
  /** `send` publishes a persistent message and ends with its confirm. */
  publisher(setup: Setup): Promise<Sender>;
  /** Both ends of a call. `send` gives the reply, which is the request again. */
  rpc(setup: Setup): Promise<Sender>;
}

export const CONTENDERS = {
  warren: 'nestjs-warren',
  golevelup: '@golevelup/nestjs-rabbitmq',
  microservices: '@nestjs/microservices',
  amqplib: 'amqplib',
  'rabbitmq-client': 'rabbitmq-client',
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
