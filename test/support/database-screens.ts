import { defineEvent, Publisher } from 'nestjs-warren';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { Saga, type SagaContext, Sagas, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { bootDashboard } from './dashboard.js';
import { openPool, testDatabase } from './database.js';
import { startProxy } from './faults.js';
import { until } from './until.js';

type Order = { id: string; waitMs?: number; isBroken?: boolean };
export const Placed = defineEvent<Order>('order.placed', { exchange: 'shop' });
export const Paid = defineEvent<Order>('order.paid', { exchange: 'shop' });

@Saga('checkout', { retry: { maxAttempts: 1 } })
class Checkout {
  @SagaStart(Placed, (order) => order.id)
  placed({ waitMs = 1_800_000 }: Order, saga: SagaContext<object>) {
    saga.state = { total: 19.9, note: '<b>fragile</b>', password: 's3cret' };
    saga.setTimeout('unpaid', waitMs);
  }
  @SagaStep(Paid, (order) => order.id)
  paid({ isBroken }: Order, saga: SagaContext<object>) {
    if (isBroken) throw new Error('the ledger is closed');
    saga.complete();
  }
  @SagaTimeout('unpaid')
  unpaid(saga: SagaContext<object>) {
    saga.complete();
  }
}

/** An app with the dashboard, an outbox and the saga `checkout`. It reaches its database through `proxy`. */
export async function bootDatabaseScreens(providers: any[] = []) {
  const db = await testDatabase();
  const proxy = await startProxy(db.url);
  const booted = await bootDashboard({
    imports: [RabbitOutboxModule.forRoot({ database: fromPg(openPool(proxy.url)), relay: { pollMs: 50 } })],
    providers: [Checkout, ...providers],
  });
  const { app } = booted;
  const [outbox, sagas, publisher] = [app.get<Outbox>(Outbox), app.get(Sagas), app.get(Publisher)];
  const commit = (write: (writer: ReturnType<Outbox['in']>) => Promise<unknown>) =>
    outbox.transaction((tx) => write(outbox.in(tx)));
  const place = async (id: string, waitMs?: number) => {
    await publisher.emit(Placed, { id, waitMs });
    await until(() => sagas.find('checkout', id));
  };
  return { ...booted, db, proxy, outbox, sagas, publisher, commit, place };
}
