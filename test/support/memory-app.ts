import { Injectable, type ModuleMetadata } from '@nestjs/common';
import {
  Consumer,
  Consumers,
  defineEvent,
  defineQueue,
  defineRpc,
  EventHandler,
  Outcome,
  Publisher,
  RabbitModule,
  type RabbitModuleOptions,
  RpcClient,
} from 'nestjs-warren';
import { RabbitTestingModule, TestBroker, type TestBrokerOptions } from 'nestjs-warren/testing';
import { z } from 'zod';
import { bootModule } from './boot-app.js';
import type { TestClock } from './test-clock.js';

export const Orders = defineQueue('orders', { payload: z.object({ sku: z.string() }) });
export const Emails = defineQueue<{ text: string }>('emails');
export const OrderPriced = defineEvent<{ total: number }>('order.priced', { exchange: 'shop' });
export const GetPrice = defineRpc('pricing.get', {
  request: z.object({ sku: z.string() }),
  response: z.number(),
});

@Injectable()
export class Shop {
  constructor(
    private readonly publisher: Publisher,
    private readonly rpc: RpcClient,
  ) {}

  @Consumer(Orders)
  async take({ sku }: { sku: string }) {
    await this.publisher.emit(OrderPriced, { total: await this.rpc.call(GetPrice, { sku }) });
  }

  @EventHandler(OrderPriced)
  async thank({ total }: { total: number }) {
    await new Promise((resolve) => setTimeout(resolve, 20));
    if (total === 0) return Outcome.poison('nothing to thank for');
    void this.publisher.send(Emails, { text: `Thanks for ${total}` });
  }
}

export async function boot(
  { options, clock, ...metadata }: ModuleMetadata & { options?: RabbitModuleOptions; clock?: TestClock } = {},
  given: TestBroker | TestBrokerOptions = {},
) {
  if (clock && given instanceof TestBroker)
    throw new Error('Give the clock to new TestBroker(options, clock)');
  const broker =
    given instanceof TestBroker
      ? given
      : new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000, ...given }, clock);
  const root = RabbitModule.forRoot({ serviceName: 'shop', ...options });
  const imports = [root, RabbitTestingModule.forRoot(broker), ...(metadata.imports ?? [])];
  const app = await bootModule({ ...metadata, imports });
  return {
    app,
    broker,
    publisher: app.get(Publisher),
    rpc: app.get(RpcClient),
    consumers: app.get(Consumers),
  };
}

export const payloads = (records: { payload: unknown }[]) => records.map(({ payload }) => payload);
export const fail = () => Promise.reject(new Error('no'));
