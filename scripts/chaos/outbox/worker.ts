import { setTimeout as sleep } from 'node:timers/promises';
import { EventHandler, MessageContext } from 'nestjs-warren';
import { settings } from '../rig/app.js';
import { now } from '../rig/journal.js';
import { appDatabase, type Handle } from './app-database.js';
import { Checkout, Services } from './checkout.js';
import { Booked, bootService, record } from './service.js';
import type { Booking } from './workload.js';

const QUEUE = 'chaos.ledger';
const addToLedger = (handle: Handle, n: number, cents: number): Promise<unknown> =>
  handle.query(`INSERT INTO ledger (n, cents) VALUES (${n}, ${cents})`);

class Ledger {
  @EventHandler(Booked, { queue: QUEUE, inbox: true })
  async add({ n, cents }: Booking, ctx: MessageContext): Promise<void> {
    record({ is: 'booking', n, at: now() });
    const tx = ctx.transaction as Handle;
    await addToLedger(tx, n, cents);
    if (ctx.attempt > 1) return;
    // Both undo the row: one by a throw, and one by an error that the handler swallows.
    if (n % 200 === 0) throw new Error('as planned');
    if (n % 200 === 1) await tx.query('SELECT missing FROM ledger').catch(() => {});
  }
}

/** The mistake that the checker has to catch: a message that comes again is booked again. */
class LedgerWithoutInbox {
  @EventHandler(Booked, { queue: QUEUE })
  async add({ n, cents }: Booking): Promise<void> {
    record({ is: 'booking', n, at: now() });
    await addToLedger(appDatabase.pool, n, cents);
    await sleep(100);
  }
}

await bootService('books', {
  relays: true,
  providers: settings.isUnsafe ? [LedgerWithoutInbox] : [Ledger, Checkout, Services],
});
record({ is: 'ready' });
