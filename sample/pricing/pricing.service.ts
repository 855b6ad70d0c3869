import { Injectable } from '@nestjs/common';
import { RpcError, RpcHandler } from 'nestjs-warren';
import { type Order, type Price, PriceOrder } from '../contracts.js';

const CENTS_BY_SKU = new Map([
  ['carrots', 250],
  ['clover', 399],
  ['hay', 1200],
  ['hutch', 14_900],
]);

@Injectable()
export class PricingService {
  @RpcHandler(PriceOrder)
  price(order: Order): Price {
    let totalCents = 0;
    for (const { sku, quantity } of order.items) {
      const cents = CENTS_BY_SKU.get(sku);
      if (cents === undefined) {
        const stocked = [...CENTS_BY_SKU.keys()].join(', ');
        throw new RpcError('UNKNOWN_SKU', `the shop sells ${stocked}, but no ${JSON.stringify(sku)}`);
      }
      totalCents += cents * quantity;
    }
    return { totalCents };
  }
}
