import { Inject } from '@nestjs/common';
import { Consumer, defineEvent, defineQueue, MessageContext } from 'nestjs-warren';
import { Outbox } from 'nestjs-warren/outbox';
import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import type pg from 'pg';
import { now } from '../rig/journal.js';
import { CheckoutPlaced, record } from './service.js';
import { EXCHANGE, purchaseOf } from './workload.js';

/** Short enough that faults make the timeout race the other steps. */
const PAYMENT_TIMEOUT_MS = 5000;

interface Ref {
  readonly id: number;
}

/** A `sign` of -1 undoes the move. */
interface Move extends Ref {
  readonly sign: 1 | -1;
}

interface State {
  readonly isReserved: boolean;
}

const MoveStock = defineQueue<Move>('chaos.stock');
const MoveMoney = defineQueue<Move>('chaos.money');
const Reserved = defineEvent<Ref>('stock.reserved', { exchange: EXCHANGE });
const Paid = defineEvent<Ref>('payment.paid', { exchange: EXCHANGE });
const Declined = defineEvent<Ref>('payment.declined', { exchange: EXCHANGE });

const keyOf = ({ id }: Ref): string => String(id);
const step = (id: number, isLast: boolean = false): void => record({ is: 'step', id, at: now(), isLast });

@Saga('checkout')
export class Checkout {
  @SagaStart(CheckoutPlaced, keyOf)
  placed({ id }: Ref, saga: SagaContext<State>): void {
    step(id);
    saga.state = { isReserved: false };
    saga.send(MoveStock, { id, sign: 1 });
    saga.setTimeout('unpaid', PAYMENT_TIMEOUT_MS);
  }

  @SagaStep(Reserved, keyOf, { whenCompleted: 'run' })
  reserved({ id }: Ref, saga: SagaContext<State>): void {
    step(id);
    if (saga.isCompleted) return saga.send(MoveStock, { id, sign: -1 });
    saga.state = { isReserved: true };
    saga.send(MoveMoney, { id, sign: 1 });
  }

  @SagaStep(Paid, keyOf, { whenCompleted: 'run' })
  async paid({ id }: Ref, saga: SagaContext<State>): Promise<void> {
    step(id);
    if (saga.isCompleted) saga.send(MoveMoney, { id, sign: -1 });
    else await end(saga, 'confirmed');
  }

  @SagaStep(Declined, keyOf)
  declined(_: Ref, saga: SagaContext<State>): Promise<void> {
    return end(saga, 'compensated');
  }

  @SagaTimeout('unpaid')
  unpaid(saga: SagaContext<State>): Promise<void> {
    return end(saga, 'compensated');
  }
}

async function end(saga: SagaContext<State>, outcome: 'confirmed' | 'compensated'): Promise<void> {
  const id = Number(saga.key);
  step(id, true);
  if (outcome === 'compensated' && saga.state.isReserved) saga.send(MoveStock, { id, sign: -1 });
  await (saga.transaction as pg.PoolClient).query('INSERT INTO endings VALUES ($1, $2)', [id, outcome]);
  saga.complete();
}

/** The warehouse and the payment service. Neither is idempotent, so each relies on the inbox. */
export class Services {
  constructor(@Inject(Outbox) private readonly outbox: Outbox<pg.PoolClient>) {}

  @Consumer(MoveStock, { inbox: true })
  async moveStock({ id, sign }: Move, ctx: MessageContext): Promise<void> {
    step(id);
    const [tx, { sku, units }] = [ctx.transaction as pg.PoolClient, purchaseOf(id)];
    await tx.query('UPDATE stock SET units = units - $2 WHERE sku = $1', [sku, sign * units]);
    if (sign === 1) await this.outbox.in(tx).emit(Reserved, { id });
  }

  @Consumer(MoveMoney, { inbox: true })
  async moveMoney({ id, sign }: Move, ctx: MessageContext): Promise<void> {
    step(id);
    const [tx, { customer, cents, payment }] = [ctx.transaction as pg.PoolClient, purchaseOf(id)];
    if (payment === 'declined') await this.outbox.in(tx).emit(Declined, { id });
    if (payment !== 'paid') return;
    await tx.query(
      `WITH debit AS (UPDATE wallets SET cents = cents - $3 WHERE customer = $2) INSERT INTO takings VALUES ($1, $3)`,
      [id, customer, sign * cents],
    );
    if (sign === 1) await this.outbox.in(tx).emit(Paid, { id });
  }
}
