export type {
  OutboxBacklog,
  OutboxHealth,
  OutboxMessage,
  OutboxStatus,
  ScheduledMessage,
  StuckMessage,
} from '../runtime/outbox-status.js';
export type { AdapterOptions, Database, SqlValue, TransactionLimits } from './adapters/database.js';
export { fromDrizzle } from './adapters/drizzle.js';
export { fromKysely } from './adapters/kysely.js';
export { fromPg } from './adapters/pg.js';
export { fromPGlite } from './adapters/pglite.js';
export { fromPrisma } from './adapters/prisma.js';
export { fromTypeOrm } from './adapters/typeorm.js';
export { withCls } from './adapters/with-cls.js';
export { getOutboxToken, InboxTransaction, InjectOutbox } from './decorators.js';
export {
  type RabbitOutboxAsyncOptions,
  RabbitOutboxModule,
  type RabbitOutboxOptionsFactory,
} from './outbox-module.js';
export type { RabbitOutboxOptions } from './outbox-options.js';
export type { RelayOptions } from './relay/relay.js';
export { Outbox, type OutboxMessageOptions, type OutboxWriter } from './outbox.js';
