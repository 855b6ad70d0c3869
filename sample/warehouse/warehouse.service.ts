import { Injectable } from '@nestjs/common';
import { Consumer, MessagePayload, Publisher } from 'nestjs-warren';
import { InboxTransaction } from 'nestjs-warren/outbox';
import {
  type OrderRef,
  type PlacedOrder,
  ReleaseStock,
  ReserveStock,
  StockReleased,
  StockReserved,
} from '../contracts.js';
import type { Transaction } from '../database/shop-database.js';

@Injectable()
export class WarehouseService {
  constructor(private readonly publisher: Publisher) {}

  @Consumer(ReserveStock, { inbox: true })
  async reserve(
    @MessagePayload() { id, items }: PlacedOrder,
    @InboxTransaction() tx: Transaction,
  ): Promise<void> {
    for (const { sku, quantity } of items)
      await tx.query('INSERT INTO shop_reservations VALUES ($1, $2, $3)', [id, sku, quantity]);
    await this.publisher.emit(StockReserved, { id });
  }

  /** The compensation for `reserve`. */
  @Consumer(ReleaseStock, { inbox: true })
  async release(@MessagePayload() { id }: OrderRef, @InboxTransaction() tx: Transaction): Promise<void> {
    await tx.query('DELETE FROM shop_reservations WHERE order_id = $1', [id]);
    await this.publisher.emit(StockReleased, { id });
  }
}
