import type { INestApplicationContext, Provider } from '@nestjs/common';
import { defineEvent } from 'nestjs-warren';
import { fromPg, RabbitOutboxModule } from 'nestjs-warren/outbox';
import pg from 'pg';
import { bootApp, settings, writeToJournal } from '../rig/app.js';
import { BOOKED, type Booking, type Entry, EXCHANGE, LEASE_MS, WRITE_TIMEOUT_MS } from './workload.js';

export const record: (entry: Entry) => void = writeToJournal;

export const Booked = defineEvent<Booking>(BOOKED, { exchange: EXCHANGE });
export const CheckoutPlaced = defineEvent<{ id: number }>('checkout.placed', { exchange: EXCHANGE });
export const CheckoutAmended = defineEvent<Amendment>('checkout.amended', { exchange: EXCHANGE });

export interface Amendment {
  readonly id: number;
  readonly revision: 1 | 2;
}

/** One writer runs BEGIN and COMMIT itself, so it needs deadlines of its own. All other apps rely on the library's. */
export const opensOwnTransactions: boolean = settings.name === 'writer-2';

export const pool = new pg.Pool({
  connectionString: settings.databaseUrl,
  application_name: settings.name,
  ...(opensOwnTransactions && {
    query_timeout: WRITE_TIMEOUT_MS,
    idle_in_transaction_session_timeout: WRITE_TIMEOUT_MS,
  }),
});

/** Boots one instance of a service. The instances of a service share its outbox and its inbox. */
export function bootService(
  serviceName: 'shop' | 'books',
  { relays, providers = [] }: { relays: boolean; providers?: Provider[] },
): Promise<INestApplicationContext> {
  const outbox = RabbitOutboxModule.forRoot({
    database: fromPg(pool),
    relay: relays && { leaseMs: LEASE_MS },
  });
  // A frozen process makes other handlers time out on its locks, several times over.
  const retry = { maxAttempts: 20, delaysMs: [500] };
  const consumers = { concurrency: settings.prefetch / 2, timeoutMs: 2000, retry };
  return bootApp({ imports: [outbox], providers }, { serviceName, consumers });
}
