/** OpenTelemetry's semantic conventions, version 1.45. Its package asks libraries to copy unstable names. */
export const Convention = {
  system: 'messaging.system.name',
  operationName: 'messaging.operation.name',
  operationType: 'messaging.operation.type',
  destination: 'messaging.destination.name',
  template: 'messaging.destination.template',
  anonymous: 'messaging.destination.anonymous',
  temporary: 'messaging.destination.temporary',
  messageId: 'messaging.message.id',
  conversationId: 'messaging.message.conversation_id',
  bodySize: 'messaging.message.body.size',
  batchSize: 'messaging.batch.message_count',
  routingKey: 'rabbitmq.destination.routing_key',
  rpcSystem: 'rpc.system.name',
  rpcMethod: 'rpc.method',
  rpcStatus: 'rpc.status_code',
  serverAddress: 'server.address',
  serverPort: 'server.port',
  errorType: 'error.type',
} as const;

/** The former name of `Convention.system`, by which most tracing back ends still recognise a messaging span. */
export const FORMER_SYSTEM = 'messaging.system';

/** The former name of `Convention.rpcStatus`, which existing queries use. */
export const FORMER_RPC_STATUS = 'rpc.response.status_code';

/** What the conventions have no name for. */
export const Own = {
  connection: 'warren.connection',
  role: 'warren.connection.role',
  handler: 'warren.handler',
  attempt: 'warren.attempt',
  outcome: 'warren.outcome',
  poisonReason: 'warren.poison.reason',
} as const;

export const SYSTEM = 'rabbitmq';
