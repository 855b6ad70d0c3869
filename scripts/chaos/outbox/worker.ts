import { setTimeout as sleep } from 'node:timers/promises';
import { EventHandler, MessageContext } from 'nestjs-warren';
import type pg from 'pg';
import { settings } from '../rig/app.js';
import { now } from '../rig/journal.js';
import { Checkout, Services } from './checkout.js';
import { Booked, bootService, pool, record } from './service.js';
import type { Booking } from './workload.js';

const QUEUE = 'chaos.ledger';
const ADD_TO_LEDGER = 'INSERT INTO ledger VALUES ($1, $2)';

class Ledger {
  @EventHandler(Booked, { queue: QUEUE, inbox: true })
  async add({ n, cents }: Booking, ctx: MessageContext): Promise<void> {
    record({ is: 'booking', n, at: now() });
    const tx = ctx.transaction as pg.PoolClient;
    await tx.query(ADD_TO_LEDGER, [n, cents]);
    if (ctx.attempt > 1) return;
    // Both undo the row: one by a throw, and one by an error that the handler swallows.
    if (n % 200 === 0) throw new Error('as planned');
    if (n % 200 === 1) await tx.query('SELECT 1 / 0').catch(() => {});
  }
}

/** The mistake that the checker has to catch: a message that comes again is booked again. */
class LedgerWithoutInbox {
  @EventHandler(Booked, { queue: QUEUE })
  async add({ n, cents }: Booking): Promise<void> {
    record({ is: 'booking', n, at: now() });
    await pool.query(ADD_TO_LEDGER, [n, cents]);
    await sleep(100);
  }
}

await bootService('books', {
  relays: true,
  providers: settings.isUnsafe ? [LedgerWithoutInbox] : [Ledger, Checkout, Services],
});
record({ is: 'ready' });
