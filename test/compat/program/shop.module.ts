import { type CanActivate, type ExecutionContext, Injectable, Module, UseGuards } from '@nestjs/common';
import {
  Consumer,
  type ConsumerOptions,
  Consumers,
  EventHandler,
  type EventHandlerOptions,
  exponential,
  InjectConsumers,
  InjectPoisonQueues,
  InjectPublisher,
  InjectRabbitAdmin,
  InjectRabbitMonitor,
  InjectRpcClient,
  MessageContext,
  MessageCtx,
  MessageHeader,
  MessagePayload,
  Outcome,
  PoisonQueues,
  Publisher,
  RabbitAdmin,
  RabbitModule,
  type RabbitModuleAsyncOptions,
  type RabbitModuleOptions,
  RabbitMonitor,
  type RabbitOptionsFactory,
  RpcClient,
  RpcError,
  RpcHandler,
  type RpcHandlerOptions,
  switchToRabbit,
  type TopologyOptions,
} from 'nestjs-warren';
import { Countdown, type Job, Jobs, Laps, Placed, Price, Readings } from './contracts.js';
import { correlation, credentials, csv } from './implementations.js';

/** What the handlers got, a line for each run. */
export const seen: string[] = [];

@Injectable()
class TenantGuard implements CanActivate {
  canActivate(host: ExecutionContext) {
    return switchToRabbit(host).ctx.headers.tenant !== 'banned';
  }
}

const retry: ConsumerOptions['retry'] = {
  maxAttempts: 3,
  delaysMs: exponential({ initialMs: 50, steps: 2 }),
};
const billing: EventHandlerOptions = { group: 'billing', orderBy: (order: { id: string }) => order.id };
const quick: RpcHandlerOptions = { concurrency: 2, timeoutMs: 30_000, errorReplies: true };

@Injectable()
class Handlers {
  @Consumer(Jobs, { name: 'jobs', retry })
  job({ action }: Job, ctx: MessageContext) {
    const isFirstRun = !seen.includes(`${action} 1`);
    seen.push(`${action} ${ctx.attempt}`);
    if (action === 'poison') return Outcome.poison('as asked');
    if (action === 'reject') return Outcome.reject();
    if (action === 'ack' || !isFirstRun) return Outcome.ack();
    if (action === 'requeue') return Outcome.requeue();
    return action === 'retry' ? Outcome.retry({ delayMs: 10 }) : Outcome.republish({ headers: { again: 1 } });
  }

  @Consumer(Readings, { batch: { size: 2, waitMs: 60_000 } })
  readings(values: number[]) {
    seen.push(`readings ${values.join()}`);
  }

  @Consumer(Laps)
  lap(lap: { seconds: bigint }) {
    seen.push(`lap ${lap.seconds}`);
  }

  @UseGuards(TenantGuard)
  @Consumer({ queue: 'audit', bindings: [{ exchange: 'logs', type: 'topic', routingKeys: ['auth.#'] }] })
  audit(
    @MessagePayload() cells: unknown,
    @MessageHeader('tenant') tenant: string,
    @MessageCtx() ctx: MessageContext,
  ) {
    seen.push(`audit ${JSON.stringify(cells)} ${tenant} ${ctx.routingKey} ${ctx.correlationId}`);
  }

  @EventHandler(Placed, billing)
  placed(order: { id: string }) {
    seen.push(`placed ${order.id}`);
  }

  @RpcHandler(Price, quick)
  price(sku: string) {
    if (sku !== 'hay') throw new RpcError('UNKNOWN_SKU', 'not sold here', { sku });
    return 4;
  }

  @RpcHandler(Countdown)
  async *countdown(from: number) {
    while (from > 0) yield from--;
  }
}

@Injectable()
export class Services {
  constructor(
    @InjectPublisher() readonly publisher: Publisher,
    @InjectRpcClient() readonly rpc: RpcClient,
    @InjectConsumers() readonly consumers: Consumers,
    @InjectRabbitMonitor() readonly monitor: RabbitMonitor,
    @InjectPoisonQueues() readonly poison: PoisonQueues,
    @InjectRabbitAdmin('office') readonly admin: RabbitAdmin,
  ) {}
}

class Settings implements RabbitOptionsFactory {
  createRabbitOptions(): RabbitModuleOptions {
    return { url: process.env.RABBITMQ_URL, serviceName: 'shop', codecs: [csv], correlation, credentials };
  }
}

const fromSettings: RabbitModuleAsyncOptions = { useClass: Settings };
const topology: TopologyOptions = { queues: [{ name: 'inbox' }] };

@Module({
  imports: [
    RabbitModule.forRootAsync(fromSettings),
    RabbitModule.forRoot({ connection: 'office', url: process.env.RABBITMQ_URL }),
    RabbitModule.forFeature({ topology }),
  ],
  providers: [Handlers, Services],
})
export class ShopModule {}
