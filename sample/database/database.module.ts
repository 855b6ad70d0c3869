import { Module } from '@nestjs/common';
import { ShopDatabase } from './shop-database.js';

@Module({
  providers: [{ provide: ShopDatabase, useFactory: () => ShopDatabase.open(process.env.DATABASE_URL) }],
  exports: [ShopDatabase],
})
export class DatabaseModule {}
