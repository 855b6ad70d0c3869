import { Injectable, Logger } from '@nestjs/common';
import { type Occurrence, Recurring } from 'nestjs-warren/recurring';
import { dollars } from '../contracts.js';
import { ShopDatabase } from '../database/shop-database.js';

/** However many instances run, one of them writes the report, once each night. */
@Injectable()
export class DailyReport {
  private readonly logger = new Logger(DailyReport.name);

  constructor(private readonly database: ShopDatabase) {}

  @Recurring('daily-report', { cron: '0 2 * * *', timeZone: 'Europe/Berlin' })
  async write({ scheduledAt }: Occurrence): Promise<void> {
    const sql = 'SELECT coalesce(sum(cents), 0)::text AS cents FROM shop_payments';
    const [{ cents }] = (await this.database.adapter.query(sql, [])) as [{ cents: string }];
    this.logger.log(`The report for ${scheduledAt.toISOString()}: ${dollars(Number(cents))} taken so far`);
  }
}
