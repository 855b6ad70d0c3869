import { Injectable } from '@nestjs/common';
import { Publisher, type RabbitError, RpcClient } from 'nestjs-warren';
import { Outbox } from 'nestjs-warren/outbox';
import { type Order, OrderPlaced, type Price, PriceOrder } from '../contracts.js';
import type { Transaction } from '../database/shop-database.js';

/** The order is at fault, not the shop. */
export class OrderRefused extends Error {}

const CUSTOMER_FAULTS = ['INVALID_MESSAGE', 'TOO_LARGE', 'INVALID_REQUEST', 'UNKNOWN_SKU'];

@Injectable()
export class OrdersService {
  constructor(
    private readonly rpc: RpcClient,
    private readonly outbox: Outbox<Transaction>,
    private readonly publisher: Publisher,
  ) {}

  /** The order and its event commit together, so there is never one without the other. */
  async place(order: Order): Promise<Price> {
    const { totalCents } = await this.price(order);
    await this.outbox.transaction(async (tx) => {
      const { rows } = await tx.query(
        'INSERT INTO shop_orders VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING id',
        [order.id, order.email, totalCents],
      );
      if (rows.length === 0) throw new OrderRefused(`the shop already has an order ${order.id}`);
      await this.publisher.emit(OrderPlaced, { ...order, totalCents });
    });
    return { totalCents };
  }

  /** The contract's schema checks the order before the call leaves. */
  private price(order: Order): Promise<Price> {
    return this.rpc.call(PriceOrder, order, { timeoutMs: 10_000 }).catch((error: RabbitError) => {
      const { code, message } = error.remote ?? error;
      throw CUSTOMER_FAULTS.includes(code) ? new OrderRefused(message) : error;
    });
  }
}
