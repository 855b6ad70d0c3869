import { Module } from '@nestjs/common';
import { RabbitModule } from 'nestjs-warren';
import { RabbitOutboxModule } from 'nestjs-warren/outbox';
import { BillingService } from './billing/billing.service.js';
import { DailyReport } from './billing/daily-report.js';
import { CheckoutSaga } from './checkout/checkout.saga.js';
import { DatabaseModule } from './database/database.module.js';
import { ShopDatabase } from './database/shop-database.js';
import { MailServer } from './mail/mail-server.js';
import { MailService } from './mail/mail.service.js';
import { OrdersController } from './orders/orders.controller.js';
import { OrdersService } from './orders/orders.service.js';
import { PricingService } from './pricing/pricing.service.js';
import { WarehouseService } from './warehouse/warehouse.service.js';

/** One process runs every service here. Start with `contracts.ts`, then `orders` and `checkout`. */
@Module({
  imports: [
    DatabaseModule,
    RabbitModule.forRootAsync({ useFactory: () => ({ serviceName: 'shop', url: process.env.RABBITMQ_URL }) }),
    RabbitOutboxModule.forRootAsync({
      imports: [DatabaseModule],
      inject: [ShopDatabase],
      useFactory: ({ adapter }: ShopDatabase) => ({ database: adapter }),
    }),
  ],
  controllers: [OrdersController],
  providers: [
    OrdersService,
    PricingService,
    CheckoutSaga,
    WarehouseService,
    BillingService,
    DailyReport,
    MailService,
    MailServer,
  ],
  exports: [OrdersService, MailServer],
})
export class ShopModule {}
