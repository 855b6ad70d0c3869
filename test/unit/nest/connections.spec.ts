import { Injectable } from '@nestjs/common';
import { ConfigModule, ConfigService } from '@nestjs/config';
import {
  Consumer,
  Consumers,
  defineEvent,
  defineQueue,
  EventHandler,
  getRabbitToken,
  InjectConsumers,
  InjectPublisher,
  InjectRabbitAdmin,
  InjectRabbitMonitor,
  InjectRpcClient,
  MessageContext,
  Publisher,
  RabbitAdmin,
  RabbitModule,
  RabbitMonitor,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { bootModule } from '../../support/boot-app.js';
import { boot } from '../../support/memory-app.js';

test('handlers and injected services keep to their own connection', async () => {
  @Injectable()
  class Bridge {
    readonly seen: string[] = [];
    constructor(
      readonly home: Publisher,
      @InjectPublisher('billing') readonly publisher: Publisher,
      @InjectRpcClient('billing') readonly rpc: RpcClient,
      @InjectConsumers('billing') readonly consumers: Consumers,
      @InjectRabbitAdmin('billing') readonly admin: RabbitAdmin,
      @InjectRabbitMonitor('billing') readonly monitor: RabbitMonitor,
    ) {}

    @Consumer({ queue: 'jobs' })
    async forward(job: string) {
      await this.publisher.send('jobs', `${job}, forwarded`);
    }

    @Consumer({ queue: 'jobs', connection: 'billing' })
    bill(job: string, ctx: MessageContext) {
      this.seen.push(job, ctx.correlationId);
    }

    @RpcHandler({ queue: 'where', connection: 'billing' })
    where() {
      return 'billing';
    }
  }
  const billing = RabbitModule.forRootAsync({ connection: 'billing', useFactory: async () => ({}) });
  const { app } = await boot({ imports: [billing], providers: [Bridge] });
  const bridge = app.get(Bridge);

  await bridge.home.send('jobs', 'job', { correlationId: 'c-1' });

  await expect.poll(() => bridge.seen).toEqual(['job, forwarded', 'c-1']);
  expect(await bridge.rpc.call('where', {})).toBe('billing');
  await expect(app.get(RpcClient).call('where', {})).rejects.toMatchObject({ code: 'NO_RESPONDER' });
  const own = { consumers: Consumers, admin: RabbitAdmin, monitor: RabbitMonitor };
  for (const [field, type] of Object.entries(own) as [keyof typeof own, typeof Consumers][]) {
    expect(bridge[field]).toBeInstanceOf(type);
    expect(bridge[field] === app.get(getRabbitToken(type, 'billing'))).toBe(true);
    expect(bridge[field] === app.get(type)).toBe(false);
  }
});

test('a handler on an unknown connection fails boot, which lists the known ones', async () => {
  class Jobs {
    @Consumer({ queue: 'jobs', connection: 'biling' })
    run() {}
  }

  await expect(boot({ providers: [Jobs] })).rejects.toThrow(/Jobs\.run: .*"biling".*"default"/);
});

const Emails = defineQueue<string>('emails');
const Paid = defineEvent<string>('order.paid', { exchange: 'orders' });

class Workers {
  readonly routes: string[] = [];

  @Consumer(Emails)
  mail(_: string, ctx: MessageContext) {
    this.routes.push(ctx.queue);
  }

  @EventHandler(Paid)
  paid(_: string, ctx: MessageContext) {
    this.routes.push(ctx.exchange);
  }

  @Consumer({ name: 'imports', retry: { maxAttempts: 9 } })
  import() {
    throw new Error('no');
  }
}

function bootConfigured(rabbit: object) {
  const settings = { serviceName: 'shop', ...rabbit };
  const root = RabbitModule.forRootAsync({
    imports: [ConfigModule.forRoot({ ignoreEnvFile: true, load: [() => ({ rabbit: settings })] })],
    inject: [ConfigService],
    useFactory: (config: ConfigService) => config.getOrThrow('rabbit'),
  });
  return bootModule({ imports: [root, RabbitTestingModule], providers: [Workers] });
}

test('queue names and options come from ConfigService, through handlers and names', async () => {
  const app = await bootConfigured({
    names: { emails: 'prod.emails', orders: 'prod.orders' },
    handlers: { imports: { queue: 'prod.imports', retry: { maxAttempts: '1' } } },
  });
  const [publisher, broker] = [app.get(Publisher), app.get(TestBroker)];

  await publisher.send(Emails, 'hello');
  await publisher.emit(Paid, 'order');
  await publisher.send('prod.imports', 'file');

  await expect.poll(() => app.get(Workers).routes.toSorted()).toEqual(['prod.emails', 'prod.orders']);
  await expect.poll(() => broker.queued('prod.imports.poison')[0]?.headers['X-Republish-Count']).toBe(1);
  expect(() => broker.queued('emails')).toThrow('NOT_FOUND');
});

test('a missing queue name, and renaming a contract in handlers, fail boot together', async () => {
  const handlers = { imports: { queue: undefined }, 'Workers.mail': { queue: 'prod.emails' } };

  const { message } = await bootConfigured({ handlers }).catch((error) => error);

  expect(message).toMatch(/Workers\.import: queue is missing.*handlers\.imports\.queue/);
  expect(message).toMatch(/Workers\.mail: .*names option/);
});
