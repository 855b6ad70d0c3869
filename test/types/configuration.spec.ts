import {
  type Configurable,
  Consumer,
  type ConsumerOptions,
  defineEvent,
  defineQueue,
  defineRpc,
  EventHandler,
  RabbitModule,
  type RabbitModuleOptions,
  RpcHandler,
} from 'nestjs-warren';
import { expectTypeOf, test } from 'vitest';

const { env } = process;

test("numbers, booleans and delays may be text in the module's options", () => {
  const options: Configurable<RabbitModuleOptions> = {
    url: env.URL,
    tls: env.TLS,
    recovery: { initialMs: env.MS },
    publisher: { confirms: env.CONFIRMS },
    consumers: { concurrency: env.C, retry: { delaysMs: '1000,5000' } },
    handlers: { mailer: { prefetch: env.P } },
    topology: { queues: [{ name: 'audit', durable: env.DURABLE }] },
  };
  RabbitModule.forRoot(options);
  RabbitModule.forRootAsync({ useFactory: () => ({ url: env.URL, heartbeatSeconds: env.HEARTBEAT }) });
  RabbitModule.forRootAsync({
    useClass: class {
      createRabbitOptions = () => ({ tls: env.TLS });
    },
  });
  // @ts-expect-error An unknown option is still refused.
  RabbitModule.forRoot({ consumers: { concurency: env.C } });
  // @ts-expect-error Only numbers and booleans may be text.
  RabbitModule.forRoot({ startup: 'sooner' });
});

test("the same holds for a handler's options, whose callbacks keep their types", () => {
  const Emails = defineQueue<{ to: string }>('emails');
  class Mailer {
    @Consumer(Emails, { concurrency: env.C, orderBy: (job) => job.to }) one(_job: { to: string }) {}
    @Consumer(Emails, { batch: { size: env.SIZE ?? 10, waitMs: 5 } }) many(_jobs: { to: string }[]) {}
    @Consumer({ queue: 'plain', retry: { delaysMs: env.DELAYS } }) plain() {}
    @EventHandler(defineEvent('a', { exchange: 'b' }), { broadcast: env.ALL }) event() {}
    @RpcHandler(defineRpc<string, void>('c'), { timeoutMs: env.MS }) call() {}
  }
  expectTypeOf(Mailer).toBeConstructibleWith();
});

test('code that reads the option types still gets numbers', () => {
  expectTypeOf<ConsumerOptions['concurrency']>().toEqualTypeOf<number | undefined>();
  expectTypeOf<RabbitModuleOptions['startupTimeoutMs']>().toEqualTypeOf<number | undefined>();
});
