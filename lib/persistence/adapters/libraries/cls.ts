import { type Database, Driver, hasMethods, requireClient } from '../adapter.js';

/** The part of `TransactionHost`, from `@nestjs-cls/transactional`, that the module uses. */
interface ClsTransactionHost {
  readonly tx: unknown;
  isTransactionActive(): boolean;
  withTransaction(propagation: any, options: any, work: () => Promise<unknown>): Promise<unknown>;
}

/**
 * Opens the module's transactions through `@nestjs-cls/transactional`, so that `@Transactional()` methods join them.
 *
 * @example
 * RabbitOutboxModule.forRootAsync({
 *   inject: [PrismaService, TransactionHost],
 *   useFactory: (prisma: PrismaService, txHost: TransactionHost) => ({ database: withCls(fromPrisma(prisma), txHost) }),
 * });
 */
export function withCls<Tx>(database: Database<Tx>, txHost: ClsTransactionHost): Database<Tx> {
  const library = database && Driver.of(database)?.library;
  const expected = 'what an adapter such as fromPrisma(client) gives, and a TransactionHost';
  requireClient(library && hasMethods(txHost, 'withTransaction', 'isTransactionActive'), 'withCls', expected);
  const driver = new Driver(library);
  driver.ambient = () => (txHost.isTransactionActive() ? (txHost.tx as Tx) : undefined);
  // The inbox must end its transaction itself, so it joins none that an interceptor has opened.
  return driver.database((work, limits) =>
    txHost.withTransaction('REQUIRES_NEW', library.optionsFor?.(limits) ?? {}, () => work(txHost.tx as Tx)),
  );
}
