// Code that switches over released unions, or reads released options. A wider type breaks this file.
import type {
  CallOptions,
  ConsumerOptions,
  Outcome,
  PoisonReason,
  RabbitErrorCode,
  RabbitHealth,
  RabbitModuleOptions,
  RabbitNotice,
} from 'nestjs-warren';
import type { HandledMessage } from 'nestjs-warren/testing';
import type { ConnectionOptions } from 'node:tls';

export const HTTP_STATUS: Record<RabbitErrorCode, number> = {
  CONFIG: 500,
  ACCESS_REFUSED: 500,
  UNREACHABLE: 503,
  TOPOLOGY_CONFLICT: 500,
  NOT_FOUND: 404,
  PRECONDITION_FAILED: 412,
  UNROUTABLE: 502,
  EXCHANGE_NOT_FOUND: 502,
  NACKED: 503,
  TOO_LARGE: 413,
  INVALID_MESSAGE: 400,
  BUFFER_FULL: 503,
  TIMEOUT: 504,
  ABORTED: 499,
  CLOSED: 503,
  NO_RESPONDER: 503,
  RPC_TIMEOUT: 504,
  CONNECTION_LOST: 503,
  INVALID_REPLY: 502,
  REMOTE_ERROR: 502,
};

export const IS_WORTH_A_REPLAY: Record<PoisonReason, boolean> = {
  'attempts-exhausted': true,
  malformed: false,
  invalid: false,
  unhandled: true,
  denied: false,
  handler: true,
  'crash-loop': false,
};

const RUNS_AGAIN = { ack: false, republish: true, retry: true, requeue: true, poison: false, reject: false };
export const runsAgain: Record<Outcome['kind'], boolean> = RUNS_AGAIN;
export const ranAgain: Record<HandledMessage['outcome'], boolean> = { ...RUNS_AGAIN, lost: true };

export function describeNotice(notice: RabbitNotice): string {
  switch (notice.type) {
    case 'connected':
      return notice.endpoint;
    case 'disconnected':
    case 'channel-error':
      return notice.error.code;
    case 'recovering':
      return notice.delayMs.toFixed() + notice.attempt.toFixed();
    case 'recovered':
      return notice.downtimeMs.toFixed();
    case 'blocked':
      return notice.reason;
    case 'unblocked':
      return { consuming: 'in', publishing: 'out' }[notice.role];
    case 'consumer-started':
    case 'consumer-cancelled':
    case 'consumer-stopped':
      return notice.handlers.join();
    case 'returned':
      return notice.routingKey;
    case 'republished':
      return `${notice.queue} republished after attempt ${notice.attempt}`;
    case 'poisoned':
      return `${notice.queue} parked: ${notice.error}, ${IS_WORTH_A_REPLAY[notice.reason]}`;
    default:
      return notice satisfies never;
  }
}

export function trafficLights({ status, connections, consumers }: RabbitHealth): string[] {
  return [
    { up: 'green', down: 'red' }[status],
    { open: 'green', blocked: 'amber', down: 'red' }[connections.publishing],
    ...consumers.map(({ state }) => ({ consuming: 'green', paused: 'amber', down: 'red' })[state]),
  ];
}

export function readOptions(module: RabbitModuleOptions, consumer: ConsumerOptions, call: CallOptions) {
  const numbers: (number | undefined)[] = [
    module.heartbeatSeconds,
    module.publisher?.maxBuffered,
    module.consumers?.concurrency,
    consumer.concurrency,
    consumer.prefetch,
    consumer.batch?.size,
    consumer.retry?.maxAttempts,
    call.timeoutMs,
  ];
  const delays: readonly number[] | undefined = consumer.retry?.delaysMs;
  const tls: ConnectionOptions | boolean | undefined = module.tls;
  const url: string | readonly string[] | undefined = module.url;
  return { numbers, delays, tls, url };
}
