import { Injectable } from '@nestjs/common';
import { from, lastValueFrom, mergeMap, toArray } from 'rxjs';
import type { Order } from '../contracts.js';
import { OrderRefused, OrdersService } from '../orders/orders.service.js';
import { Journal, type JournalEntry, STEPS } from './journal.js';
import type { OrderLine } from './order-file.js';

const ORDERS_AT_ONCE = 100;
const TIMEOUT_MS = 60_000;
/** The steps after which an order has nothing left to do. */
const ENDINGS = {
  confirmed: ['order.placed', 'stock.reserved', 'payment.received', 'order.confirmed', 'email.ended'],
  cancelled: ['order.placed', 'stock.reserved', 'order.cancelled', 'stock.released'],
} as const;
type Ending = keyof typeof ENDINGS;

interface OrderReport {
  readonly result: Ending | 'refused' | 'unfinished';
  readonly story: string[];
}

export interface LineReport extends OrderReport {
  readonly number: number;
  readonly orderId?: string;
}

/** Places the orders of a file, and follows each through the journal to its end. */
@Injectable()
export class OrderImport {
  constructor(
    private readonly orders: OrdersService,
    private readonly journal: Journal,
  ) {}

  async run(lines: OrderLine[]): Promise<LineReport[]> {
    const report = async (line: OrderLine): Promise<LineReport> => {
      const { number } = line;
      if ('problem' in line) return { number, result: 'refused', story: [line.problem] };
      const { id } = line.order;
      return { number, ...(typeof id === 'string' && { orderId: id }), ...(await this.follow(line.order)) };
    };
    const reports = await lastValueFrom(from(lines).pipe(mergeMap(report, ORDERS_AT_ONCE), toArray()));
    return reports.sort((a, b) => a.number - b.number);
  }

  private async follow(order: Order): Promise<OrderReport> {
    const entries: JournalEntry[] = [];
    const seen = (step: string): boolean => entries.some((entry) => entry.step === step);
    let finish = (_ending?: Ending): void => {};
    const ended = new Promise<Ending | undefined>((resolve) => (finish = resolve));
    const overdue = setTimeout(finish, TIMEOUT_MS);
    const watching = this.journal.entries$.subscribe((entry) => {
      if (entry.orderId !== order.id) return;
      entries.push(entry);
      for (const ending of ['confirmed', 'cancelled'] as const)
        if (ENDINGS[ending].every(seen)) finish(ending);
    });
    const story = (): string[] =>
      STEPS.flatMap((step) => entries.filter((entry) => entry.step === step)).map((entry) => entry.text);

    try {
      await this.orders.place(order);
      const result = await ended;
      if (result) return { result, story: story() };
      throw new Error(`no end within ${TIMEOUT_MS / 1000} s; does another shop use these queues?`);
    } catch (error) {
      const result = error instanceof OrderRefused ? 'refused' : 'unfinished';
      return { result, story: [...story(), (error as Error).message] };
    } finally {
      clearTimeout(overdue);
      watching.unsubscribe();
    }
  }
}
