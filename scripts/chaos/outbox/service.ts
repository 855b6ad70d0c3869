import type { INestApplicationContext, Provider } from '@nestjs/common';
import { defineEvent } from 'nestjs-warren';
import { RabbitOutboxModule } from 'nestjs-warren/outbox';
import { bootApp, settings, writeToJournal } from '../rig/app.js';
import { appDatabase } from './app-database.js';
import { BOOKED, type Booking, type Entry, EXCHANGE, LEASE_MS } from './workload.js';

export const record: (entry: Entry) => void = writeToJournal;

export const Booked = defineEvent<Booking>(BOOKED, { exchange: EXCHANGE });
export const CheckoutPlaced = defineEvent<{ id: number }>('checkout.placed', { exchange: EXCHANGE });
export const CheckoutAmended = defineEvent<Amendment>('checkout.amended', { exchange: EXCHANGE });

export interface Amendment {
  readonly id: number;
  readonly revision: 1 | 2;
}

/** Boots one instance of a service. The instances of a service share its outbox and its inbox. */
export function bootService(
  serviceName: 'shop' | 'books',
  { relays, providers = [] }: { relays: boolean; providers?: Provider[] },
): Promise<INestApplicationContext> {
  const outbox = RabbitOutboxModule.forRoot({
    database: appDatabase.database,
    relay: relays && { leaseMs: LEASE_MS },
  });
  // A frozen process makes other handlers time out on its locks, several times over.
  const retry = { maxAttempts: 20, delaysMs: [500] };
  const consumers = { concurrency: settings.prefetch / 2, timeoutMs: 2000, retry };
  return bootApp({ imports: [outbox], providers }, { serviceName, consumers });
}
