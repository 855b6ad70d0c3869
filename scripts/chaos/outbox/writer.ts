import { Outbox } from 'nestjs-warren/outbox';
import { onCommand, settings } from '../rig/app.js';
import { now } from '../rig/journal.js';
import { draw } from '../rig/random.js';
import { appDatabase, type Handle, opensOwnTransactions } from './app-database.js';
import { Booked, bootService, CheckoutAmended, CheckoutPlaced, record } from './service.js';
import { ACCOUNTS, BOOKINGS_PER_TRANSACTION, centsOf, type Command, WRITE_TIMEOUT_MS } from './workload.js';

const AT_ONCE = 4;
const MAX_WAITING = 8;
const ROLLBACK_SHARE = 0.1;
const ROLLBACK = new Error('as planned');

const outbox = (await bootService('shop', { relays: false })).get<Outbox<Handle>>(Outbox);

/** Each life of a writer gets a range of numbers of its own. */
let nextNumber = Number(process.argv[3]);
let waiting = 0;
let running = 0;
let checkoutShare = 0;

/**
 * The messages are added before the accounts are locked, and for the two accounts in either order. So the order of
 * adding is often not the order of the commits, which the accounts' locks fix and the bookings record.
 */
async function book(tx: Handle, first: number, hasCheckout: boolean): Promise<void> {
  // Squaring the draw makes a few accounts busy, so that transactions meet on them.
  const accounts = [0, 1].map((index) =>
    Math.floor(draw(settings.seed, `${first} ${index}`) ** 2 * ACCOUNTS),
  );
  const numbers = Array.from({ length: BOOKINGS_PER_TRANSACTION }, (_, index) => first + index);
  const accountOf = (n: number): number => accounts[n % 2]!;
  for (const n of numbers) await outbox.in(tx).emit(Booked, { n, cents: centsOf(n) }, { key: accountOf(n) });
  if (hasCheckout) {
    const key = `checkout ${first}`;
    await outbox.in(tx).emit(CheckoutPlaced, { id: first }, { key });
    for (const revision of [1, 2] as const)
      await outbox.in(tx).emit(CheckoutAmended, { id: first, revision }, { key });
    await tx.query(`INSERT INTO checkouts (id) VALUES (${first})`);
  }
  for (const account of [...new Set(accounts)].sort((a, b) => a - b)) {
    const own = numbers.filter((n) => accountOf(n) === account).map((n) => `SELECT ${n} AS n`);
    await tx.query(`UPDATE accounts SET commits = commits + 1 WHERE account = ${account}`);
    await tx.query(`
      INSERT INTO bookings (n, account, position)
      SELECT n, account, commits FROM accounts, (${own.join(' UNION ALL ')}) numbers WHERE account = ${account}`);
  }
}

async function ownTransaction(work: (tx: Handle) => Promise<void>): Promise<void> {
  const { tx, release } = await appDatabase.connect();
  try {
    await tx.query('BEGIN');
    await work(tx);
    await tx.query('COMMIT');
    release(false);
  } catch (error) {
    if (error === ROLLBACK)
      await tx.query('ROLLBACK').then(
        () => release(false),
        () => release(true),
      );
    else release(true);
    throw error;
  }
}

async function transact(first: number): Promise<void> {
  const commits = draw(settings.seed, `${first} end`) >= ROLLBACK_SHARE;
  const hasCheckout = draw(settings.seed, `${first} checkout`) < checkoutShare;
  const work = async (tx: Handle): Promise<void> => {
    await book(tx, first, hasCheckout);
    if (!commits) throw ROLLBACK;
  };
  try {
    await (opensOwnTransactions
      ? ownTransaction(work)
      : outbox.transaction(work, { timeoutMs: WRITE_TIMEOUT_MS }));
    record({ is: 'committed', at: now(), hasCheckout });
  } catch (error) {
    if (error === ROLLBACK) return record({ is: 'rolled-back' });
    record({ is: 'unknown' });
    console.log(`Transaction ${first} failed: ${String(error)}`);
    // No fault of the run causes a deadlock, and the outbox promises to add none.
    if (['40P01', 'ER_LOCK_DEADLOCK'].includes((error as { code: string }).code)) process.exit(1);
  }
}

function startWaiting(): void {
  for (; waiting > 0 && running < AT_ONCE; waiting--) {
    running++;
    void transact(nextNumber).then(() => {
      running--;
      startWaiting();
    });
    nextNumber += BOOKINGS_PER_TRANSACTION;
  }
}

onCommand<Command>((command) => {
  if (command.to !== 'write') return;
  waiting = Math.min(waiting + command.transactions, MAX_WAITING);
  checkoutShare = command.checkoutShare;
  startWaiting();
});
record({ is: 'ready' });
