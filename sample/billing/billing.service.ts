import { Injectable } from '@nestjs/common';
import { Consumer, MessagePayload } from 'nestjs-warren';
import { InboxTransaction, Outbox } from 'nestjs-warren/outbox';
import {
  Charge,
  dollars,
  type Payment,
  PaymentDeclined,
  PaymentReceived,
  type PlacedOrder,
  Refund,
} from '../contracts.js';
import type { Transaction } from '../database/shop-database.js';

const CARD_LIMIT_CENTS = 25_000;

/** With `inbox`, a job that is delivered twice takes effect once: its id commits together with the payment. */
@Injectable()
export class BillingService {
  constructor(private readonly outbox: Outbox) {}

  @Consumer(Charge, { inbox: true })
  async charge(
    @MessagePayload() { id, totalCents }: PlacedOrder,
    @InboxTransaction() tx: Transaction,
  ): Promise<void> {
    if (totalCents > CARD_LIMIT_CENTS) {
      const reason = `the card was declined, since its limit is ${dollars(CARD_LIMIT_CENTS)}`;
      await this.outbox.in(tx).emit(PaymentDeclined, { id, reason });
      return;
    }
    await tx.query('INSERT INTO shop_payments VALUES ($1, $2)', [id, totalCents]);
    await this.outbox.in(tx).emit(PaymentReceived, { id, totalCents });
  }

  @Consumer(Refund, { inbox: true })
  async refund(
    @MessagePayload() { id, totalCents }: Payment,
    @InboxTransaction() tx: Transaction,
  ): Promise<void> {
    await tx.query('INSERT INTO shop_payments VALUES ($1, $2)', [id, -totalCents]);
  }
}
