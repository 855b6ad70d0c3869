import { Inject } from '@nestjs/common';
import { Consumer, defineEvent, defineQueue, MessageContext, Publisher } from 'nestjs-warren';
import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { now } from '../rig/journal.js';
import type { Handle } from './app-database.js';
import { type Amendment, CheckoutAmended, CheckoutPlaced, record } from './service.js';
import { EXCHANGE, purchaseOf, type StepName } from './workload.js';

/** Short enough that faults make the timeout race the other steps. */
const PAYMENT_TIMEOUT_MS = 5000;

interface Ref {
  readonly id: number;
}

/** A `sign` of -1 undoes the move. */
interface Move extends Ref {
  readonly sign: 1 | -1;
}

type Context = SagaContext<{ readonly isReserved: boolean }, Handle>;

const MoveStock = defineQueue<Move>('chaos.stock');
const MoveMoney = defineQueue<Move>('chaos.money');
const Reserved = defineEvent<Ref>('stock.reserved', { exchange: EXCHANGE });
const Paid = defineEvent<Ref>('payment.paid', { exchange: EXCHANGE });
const Declined = defineEvent<Ref>('payment.declined', { exchange: EXCHANGE });

const keyOf = ({ id }: Ref): string => String(id);

/** The journal shows that the step began. Its row commits with the step, and is what the checker reads. */
async function step(tx: Handle, id: number, name: StepName): Promise<void> {
  record({ is: 'step', id, at: now(), name });
  await tx.query(`INSERT INTO steps (id, name) VALUES (${id}, '${name}')`);
}

@Saga('checkout')
export class Checkout {
  @SagaStart(CheckoutPlaced, keyOf)
  async placed({ id }: Ref, saga: Context): Promise<void> {
    await step(saga.transaction, id, 'placed');
    saga.state = { isReserved: false };
    saga.send(MoveStock, { id, sign: 1 });
    saga.setTimeout('unpaid', PAYMENT_TIMEOUT_MS);
  }

  @SagaStep(CheckoutAmended, keyOf, { whenCompleted: 'run' })
  amended({ id, revision }: Amendment, saga: Context): Promise<void> {
    return step(saga.transaction, id, `amended-${revision}`);
  }

  @SagaStep(Reserved, keyOf, { whenCompleted: 'run' })
  async reserved({ id }: Ref, saga: Context): Promise<void> {
    await step(saga.transaction, id, saga.isCompleted ? 'reserved-late' : 'reserved');
    if (saga.isCompleted) return saga.send(MoveStock, { id, sign: -1 });
    saga.state = { isReserved: true };
    saga.send(MoveMoney, { id, sign: 1 });
  }

  @SagaStep(Paid, keyOf, { whenCompleted: 'run' })
  async paid({ id }: Ref, saga: Context): Promise<void> {
    await step(saga.transaction, id, saga.isCompleted ? 'paid-late' : 'paid');
    if (saga.isCompleted) saga.send(MoveMoney, { id, sign: -1 });
    else saga.complete();
  }

  @SagaStep(Declined, keyOf, { whenCompleted: 'run' })
  declined({ id }: Ref, saga: Context): Promise<void> {
    return saga.isCompleted ? step(saga.transaction, id, 'declined-late') : compensate(saga, 'declined');
  }

  @SagaTimeout('unpaid')
  unpaid(saga: Context): Promise<void> {
    return compensate(saga, 'unpaid');
  }
}

async function compensate(saga: Context, cause: 'declined' | 'unpaid'): Promise<void> {
  const id = Number(saga.key);
  await step(saga.transaction, id, cause);
  if (saga.state.isReserved) saga.send(MoveStock, { id, sign: -1 });
  saga.complete();
}

/** The warehouse and the payment service. Neither is idempotent, so each relies on the inbox. */
export class Services {
  constructor(@Inject(Publisher) private readonly publisher: Publisher) {}

  @Consumer(MoveStock, { inbox: true })
  async moveStock({ id, sign }: Move, ctx: MessageContext): Promise<void> {
    const [tx, { sku, units }] = [ctx.transaction as Handle, purchaseOf(id)];
    await step(tx, id, sign === 1 ? 'stock-taken' : 'stock-returned');
    await tx.query(`UPDATE stock SET units = units - (${sign * units}) WHERE sku = ${sku}`);
    if (sign === 1) await this.publisher.emit(Reserved, { id });
  }

  @Consumer(MoveMoney, { inbox: true })
  async moveMoney({ id, sign }: Move, ctx: MessageContext): Promise<void> {
    const [tx, { customer, cents, payment }] = [ctx.transaction as Handle, purchaseOf(id)];
    if (payment === 'silent') return;
    if (payment === 'declined') {
      await step(tx, id, 'card-refused');
      await this.publisher.emit(Declined, { id });
      return;
    }
    await step(tx, id, sign === 1 ? 'charged' : 'refunded');
    await tx.query(`UPDATE wallets SET cents = cents - (${sign * cents}) WHERE customer = ${customer}`);
    await tx.query(`INSERT INTO takings (id, cents) VALUES (${id}, ${sign * cents})`);
    if (sign === 1) await this.publisher.emit(Paid, { id });
  }
}
