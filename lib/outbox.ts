export type {
  OutboxBacklog,
  OutboxMessage,
  OutboxStatus,
  ScheduledMessage,
  StuckMessage,
} from './persistence/views.js';
export type { OutboxHealth } from './runtime/rabbit-monitor.js';
export type {
  AdapterOptions,
  Database,
  SqlValue,
  TransactionLimits,
} from './persistence/adapters/adapter.js';
export { fromDrizzle } from './persistence/adapters/libraries/drizzle.js';
export { fromKnex } from './persistence/adapters/libraries/knex.js';
export { fromKysely } from './persistence/adapters/libraries/kysely.js';
export { fromMikroOrm } from './persistence/adapters/libraries/mikro-orm.js';
export { fromMysql2 } from './persistence/adapters/libraries/mysql2.js';
export { fromPg } from './persistence/adapters/libraries/pg.js';
export { fromPGlite } from './persistence/adapters/libraries/pglite.js';
export { fromPrisma } from './persistence/adapters/libraries/prisma.js';
export { fromSequelize } from './persistence/adapters/libraries/sequelize.js';
export { fromTypeOrm } from './persistence/adapters/libraries/typeorm.js';
export { withCls } from './persistence/adapters/libraries/cls.js';
export { defineLimit, type Limit, type LimitOptions } from './persistence/limits/definition.js';
export { getOutboxToken, InboxTransaction, InjectOutbox } from './persistence/outbox/outbox.js';
export {
  type RabbitOutboxAsyncOptions,
  RabbitOutboxModule,
  type RabbitOutboxOptionsFactory,
} from './persistence/module/outbox-module.js';
export type { RabbitOutboxOptions } from './persistence/module/outbox-module.js';
export type { RelayOptions } from './persistence/relay/relay.js';
export { Outbox, type OutboxMessageOptions, type OutboxWriter } from './persistence/outbox/outbox.js';
