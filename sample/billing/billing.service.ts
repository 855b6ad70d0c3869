import { Injectable } from '@nestjs/common';
import { Consumer, MessagePayload, Publisher } from 'nestjs-warren';
import { defineLimit, InboxTransaction } from 'nestjs-warren/outbox';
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

/** What the payment provider allows, for charges and refunds together, however many instances run. */
const PaymentProvider = defineLimit('payment-provider', { max: 50, perMs: 1000, concurrency: 10 });

/** With `inbox`, a job that is delivered twice takes effect once: its id, the payment and the event commit together. */
@Injectable()
export class BillingService {
  constructor(private readonly publisher: Publisher) {}

  @Consumer(Charge, { inbox: true, limit: PaymentProvider })
  async charge(
    @MessagePayload() { id, totalCents }: PlacedOrder,
    @InboxTransaction() tx: Transaction,
  ): Promise<void> {
    if (totalCents > CARD_LIMIT_CENTS) {
      const reason = `the card was declined, since its limit is ${dollars(CARD_LIMIT_CENTS)}`;
      await this.publisher.emit(PaymentDeclined, { id, reason });
      return;
    }
    await tx.query('INSERT INTO shop_payments VALUES ($1, $2)', [id, totalCents]);
    await this.publisher.emit(PaymentReceived, { id, totalCents });
  }

  @Consumer(Refund, { inbox: true, limit: PaymentProvider })
  async refund(
    @MessagePayload() { id, totalCents }: Payment,
    @InboxTransaction() tx: Transaction,
  ): Promise<void> {
    await tx.query('INSERT INTO shop_payments VALUES ($1, $2)', [id, -totalCents]);
  }
}
