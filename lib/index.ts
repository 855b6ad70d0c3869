export type { AwaitableObservable } from './primitives/observables.js';
export type { Codec } from './messages/codecs/codec.js';
export type { LargeIntegers } from './messages/codecs/json-text.js';
export type { NestPattern } from './messages/codecs/nest-envelope.js';
export type { Credentials, CredentialsProvider } from './broker/connection/dialer.js';
export type { AddressOptions } from './broker/connection/endpoints.js';
export type { StoredPause } from './broker/topology/pause-store.js';
export {
  type ConsumerHandle,
  Consumers,
  type PauseOptions,
  type PullOptions,
  type ResumeOptions,
  type StreamOptions,
  type SubscribeOptions,
} from './consuming/consumers.js';
export type { DeliveryStream } from './consuming/pending-deliveries.js';
export type { EventHandlerOptions, EventSourceOptions } from './consuming/handlers/event-handler.js';
export type { BatchOptions } from './consuming/stages/batches.js';
export type {
  ConsumerDefaults,
  ConsumerOptions,
  FailurePolicy,
  HandlerBinding,
  InboxOptions,
  MalformedPolicy,
  PoisonTarget,
  RetryOptions,
  StreamOffset,
} from './consuming/handlers/handler-options.js';
export type { CircuitBreakerOptions } from './consuming/stages/breaker-state.js';
export type { ErrorFilter } from './consuming/handlers/handler-options.js';
export type { RateLimitOptions } from './consuming/stages/rate-limit.js';
export type { PendingDelivery } from './consuming/pending-deliveries.js';
export type { FailingHandler } from './consuming/pipeline/stage.js';
export type { ConsumerStatus } from './consuming/pipeline/stage.js';
export {
  defineEvent,
  defineQueue,
  defineRpc,
  type EventContract,
  type EventDefinition,
  type QueueContract,
  type QueueDefinition,
  type RpcContract,
  type RpcDefinition,
} from './messages/contracts/contract.js';
export type { QueueOptions } from './messages/contracts/contract.js';
export type { InputOf, OutputOf, Schema } from './messages/contracts/contract.js';
export type { VersionOptions } from './messages/contracts/versions.js';
export type { CorrelationStrategy } from './messages/ids.js';
export type {
  Envelope,
  HandlerAttempt,
  IncomingInfo,
  MiddlewareSource,
  OutgoingInfo,
  RabbitMiddleware,
} from './messages/middleware-chain.js';
export { RabbitError, type RabbitErrorCode, type RemoteFailure, RpcError } from './primitives/errors.js';
export type { PoisonReason } from './messages/message.js';
export { MessageContext, type MessageHeaders, type MessageProperties } from './messages/message.js';
export {
  Outcome,
  type OutcomeName,
  type RepublishOutcomeOptions,
  type RetryOutcomeOptions,
} from './messages/outcome.js';
export { shortId } from './messages/ids.js';
export { type RabbitArguments, switchToRabbit } from './nest/execution-context.js';
export { Consumer, EventHandler, type HandlerDecorator, RpcHandler } from './nest/handler-decorators.js';
export { MessageCtx, MessageHeader, MessagePayload } from './nest/execution-context.js';
export type { RabbitFeatureOptions } from './nest/rabbit-host.js';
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
export type { ConnectionRole, RabbitNotice } from './messages/notices.js';
export { type Backoff, type DelaySeries, exponential, linear } from './primitives/backoff.js';
export type { Configurable } from './primitives/option-parser.js';
export type { ParkedMessage } from './poison/parked-message.js';
export type { PoisonGroup } from './poison/parked-views.js';
export type {
  PoisonEditOptions,
  PoisonImportOptions,
  PoisonLocation,
  PoisonOptions,
  PoisonPageOptions,
  PoisonProgress,
  PoisonPurgeOptions,
  PoisonReplayOptions,
  PoisonResult,
} from './poison/poison-options.js';
export { PoisonQueues } from './poison/poison-queues.js';
export type { ParkedMessageView, PoisonCause } from './poison/parked-views.js';
export type { Transaction, TransactionOptions } from './publishing/amqp-transactions.js';
export type { MessageOptions, PublishOptions, SendOptions } from './publishing/building/publish-options.js';
export type { NestTarget } from './publishing/building/targets.js';
export type {
  ContractItem,
  PublishItem,
  PublishResult,
  PublishSource,
  PublishTotals,
} from './publishing/bulk-publish.js';
export type { PublishReceipt } from './publishing/dispatcher.js';
export { PublishAllError } from './publishing/bulk-publish.js';
export { Publisher } from './publishing/publisher.js';
export type { GatherAnswer } from './rpc/client/gather.js';
export type { CallOptions, GatherOptions, IterateOptions } from './rpc/client/request-multiplexer.js';
export { RpcClient, type RpcTarget } from './rpc/client/rpc-client.js';
export type { RpcHandlerOptions } from './rpc/server/rpc-handler.js';
export type { RedactOptions } from './primitives/logging/redactor.js';
export type { HandlerOverrides, PublisherOptions, RabbitModuleOptions } from './runtime/settings.js';
export {
  type OutboxHealth,
  type RabbitHealth,
  RabbitMonitor,
  type RabbitProbe,
} from './runtime/rabbit-monitor.js';
export type { DeleteConditions } from './broker/port.js';
export type { DeclareMode, ExchangeOptions } from './broker/topology/declaration.js';
export { RabbitAdmin, type TemporaryQueue } from './broker/topology/rabbit-admin.js';
export type { BindingOptions, TopologyOptions } from './broker/topology/declaration.js';
export type { NativeChannel, QueueStatus } from './broker/port.js';
