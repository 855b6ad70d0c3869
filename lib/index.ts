export type { Codec } from './codecs/codec.js';
export type { Credentials, CredentialsProvider } from './connection/credentials.js';
export {
  type ConsumerHandle,
  Consumers,
  type PullOptions,
  type StreamOptions,
  type SubscribeOptions,
} from './consuming/consumers.js';
export type { DeliveryStream } from './consuming/delivery-stream.js';
export type { ConsumerOptions } from './consuming/handlers/handler-options.js';
export type { PendingDelivery } from './consuming/pending-delivery.js';
export {
  defineEvent,
  defineQueue,
  defineRpc,
  type EventContract,
  type QueueContract,
  type RpcContract,
} from './contracts/contract.js';
export type { QueueOptions } from './contracts/queue-options.js';
export type { AwaitableObservable } from './async/awaitable.js';
export { exponential, linear } from './options/backoff.js';
export type { CorrelationStrategy } from './message/correlation.js';
export { RabbitError, type RabbitErrorCode, RpcError } from './message/errors.js';
export type { PoisonReason } from './message/header-names.js';
export { MessageContext, type MessageProperties } from './message/message.js';
export type {
  Envelope,
  HandlerAttempt,
  IncomingInfo,
  MiddlewareSource,
  OutgoingInfo,
  RabbitMiddleware,
} from './message/envelope.js';
export { Outcome } from './message/outcome.js';
export { shortId } from './message/short-id.js';
export type { EventHandlerOptions } from './consuming/handlers/event-handler.js';
export { type RabbitArguments, switchToRabbit } from './nest/execution-context.js';
export { Consumer, EventHandler, RpcHandler } from './nest/handler-decorators.js';
export { MessageCtx, MessageHeader, MessagePayload } from './nest/parameter-decorators.js';
export {
  RabbitModule,
  type RabbitModuleAsyncOptions,
  type RabbitOptionsFactory,
} from './nest/rabbit-module.js';
export {
  getRabbitToken,
  InjectConsumers,
  InjectPoisonQueues,
  InjectPublisher,
  InjectRabbitAdmin,
  InjectRabbitMonitor,
  InjectRpcClient,
} from './nest/tokens.js';
export type { RabbitActivity, RabbitNotice } from './notices/notice.js';
export type { ParkedMessage } from './poison/parked-message.js';
export type { PoisonGroup } from './poison/poison-groups.js';
export type {
  PoisonEditOptions,
  PoisonImportOptions,
  PoisonOptions,
  PoisonPageOptions,
  PoisonPurgeOptions,
  PoisonReplayOptions,
  PoisonResult,
} from './poison/poison-options.js';
export { PoisonQueues } from './poison/poison-queues.js';
export type { ParkedMessageView, PoisonCause } from './poison/poison-results.js';
export type { ContractItem, PublishItem, PublishResult } from './publishing/bulk-publish.js';
export type { PublishReceipt } from './publishing/dispatcher.js';
export type { PublishOptions, SendOptions } from './publishing/building/publish-options.js';
export { Publisher } from './publishing/publisher.js';
export type { Transaction } from './publishing/amqp-transactions.js';
export type { CallOptions, IterateOptions } from './rpc/client/call-options.js';
export { RpcClient } from './rpc/client/rpc-client.js';
export type { RpcHandlerOptions } from './rpc/server/rpc-handler.js';
export type { RabbitModuleOptions } from './runtime/module-options.js';
export { type RabbitHealth, RabbitMonitor } from './runtime/rabbit-monitor.js';
export { RabbitAdmin } from './topology/rabbit-admin.js';
export type { TopologyOptions } from './topology/topology-options.js';
