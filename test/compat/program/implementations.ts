// Code that implements or mocks released types. A new required member of any of them breaks this file.
import {
  type AwaitableObservable,
  type Codec,
  type ConsumerHandle,
  type CorrelationStrategy,
  type Credentials,
  type CredentialsProvider,
  type DeliveryStream,
  type EventContract,
  MessageContext,
  type MessageProperties,
  type ParkedMessage,
  type PendingDelivery,
  type PoisonGroup,
  type PoisonQueues,
  type PoisonResult,
  type Publisher,
  type PublishReceipt,
  type PublishResult,
  type QueueContract,
  type RabbitArguments,
  type RabbitHealth,
  type RabbitMonitor,
  type RpcClient,
  type RpcContract,
  type Transaction,
} from 'nestjs-warren';
import type { HandledMessage, PoisonedMessage, RecordedMessage } from 'nestjs-warren/testing';
import { EMPTY, Observable, of } from 'rxjs';

export const csv: Codec = {
  contentTypes: ['text/csv'],
  encode: (value) => Buffer.from((value as string[]).join(',')),
  decode: (bytes) => bytes.toString().split(','),
};
export const correlation: CorrelationStrategy = {
  create: () => 'made-here',
  read: (properties) => properties.correlationId,
};
export const credentials: CredentialsProvider = (): Credentials => ({ username: 'guest', password: 'guest' });

const properties: MessageProperties = { messageId: 'm1', headers: {} };
const route = { exchange: '', routingKey: 'jobs' };

export class FakeContext extends MessageContext {
  readonly attempt = 1;
  readonly correlationId = 'c1';
  readonly exchange = '';
  readonly headers = {};
  readonly messageId = 'm1';
  readonly offset = undefined;
  readonly properties = properties;
  readonly queue = 'jobs';
  readonly raw = Buffer.alloc(0);
  readonly redelivered = false;
  readonly routingKey = 'jobs';
  readonly signal = new AbortController().signal;
}

const ctx: MessageContext = {
  ...route,
  attempt: 1,
  correlationId: 'c1',
  headers: {},
  messageId: undefined,
  offset: undefined,
  properties,
  queue: 'jobs',
  raw: Buffer.alloc(0),
  redelivered: false,
  signal: new AbortController().signal,
};
const receipt: PublishReceipt = { messageId: 'm1', correlationId: 'c1' };
const delivery: PendingDelivery<number> = { ctx, payload: 1, settle: async () => {} };
const result: PoisonResult = { poisonQueue: 'jobs.poison', count: 1, skipped: 0, foreign: 0 };
const group: PoisonGroup = { reason: 'invalid', error: '', count: 1, oldest: undefined, newest: undefined };
const recorded: RecordedMessage = { ...route, headers: {}, payload: 1, properties, raw: ctx.raw };
const parked: ParkedMessage = {
  ...route,
  body: ctx.raw,
  error: undefined,
  messageId: 'm1',
  parkedAt: undefined,
  properties,
  queue: 'jobs',
  reason: 'invalid',
};
const health: RabbitHealth = {
  status: 'up',
  connections: { consuming: 'open', publishing: 'open' },
  consumers: [{ queue: 'jobs', handlers: ['Worker.job'], state: 'consuming' }],
};

class FakeStream extends Observable<PendingDelivery<number>> implements DeliveryStream<number> {
  async *[Symbol.asyncIterator]() {
    yield delivery;
  }
}

const answering = <T>(value: T) => of(value) as AwaitableObservable<T>;

const transaction: Transaction = {
  emit: async () => receipt,
  send: async () => receipt,
  publish: async () => receipt,
};

export const mocks = {
  publisher: {
    emit: () => answering(receipt),
    send: () => answering(receipt),
    publish: () => answering(receipt),
    transaction: async (work) => work(transaction),
  } satisfies Pick<Publisher, 'emit' | 'send' | 'publish' | 'transaction'>,
  rpc: { call: () => answering<any>(4), stream: () => EMPTY } satisfies Pick<RpcClient, 'call' | 'stream'>,
  monitor: { notices$: EMPTY } satisfies Pick<RabbitMonitor, 'notices$'>,
  poison: {
    list: async () => ({ ...result, groups: [group] }),
    show: async () => ({ ...result, messages: [parked] }),
    replay: async () => result,
    export: async () => result,
    import: async () => ({ poisonQueue: 'jobs.poison', count: 1 }),
    purge: async () => result,
  } satisfies Pick<PoisonQueues, 'list' | 'show' | 'replay' | 'export' | 'import' | 'purge'>,
  health,
  stream: new FakeStream(),
  handle: { name: 'jobs', close: async () => {} } satisfies ConsumerHandle,
  arguments: { payload: 1, ctx } satisfies RabbitArguments<number>,
  published: { ...receipt, ok: true, index: 0, item: { ...route, payload: 1 } } satisfies PublishResult,
  handled: {
    ...recorded,
    attempt: 1,
    error: undefined,
    handler: 'h',
    outcome: 'ack',
    queue: 'jobs',
  } satisfies HandledMessage,
  poisoned: {
    ...recorded,
    attempt: 1,
    error: '',
    handler: 'h',
    queue: 'jobs',
    reason: 'denied',
  } satisfies PoisonedMessage,
  queue: { kind: 'queue', name: 'jobs' } satisfies QueueContract,
  event: { kind: 'event', name: 'order.placed', exchange: 'shop' } satisfies EventContract,
  call: { kind: 'rpc', name: 'price' } satisfies RpcContract,
};
