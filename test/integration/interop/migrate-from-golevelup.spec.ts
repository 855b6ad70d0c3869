import {
  AmqpConnection,
  type QueueOptions,
  RabbitMQModule,
  RabbitRPC,
  RabbitSubscribe,
} from '@golevelup/nestjs-rabbitmq';
import type { Provider } from '@nestjs/common';
import {
  Consumer,
  defineEvent,
  EventHandler,
  MessageContext,
  Publisher,
  RpcClient,
  RpcError,
  RpcHandler,
} from 'nestjs-warren';
import { lastValueFrom, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { bootApp, bootModule, rawClient, testVhost, until } from '../../support/index.js';

const VALUES = [{ id: 1 }, [1], 'text', 7, true];
const bound = (queue: string, key: string) => ({
  queue,
  bindings: [{ exchange: 'shop', routingKeys: [key] }],
});

async function golevelup(providers: Provider[] = [], type = 'topic') {
  const root = RabbitMQModule.forRoot({
    uri: (await testVhost()).url,
    exchanges: [{ name: 'shop', type }],
    connectionInitOptions: { timeout: 30_000 },
    defaultRpcTimeout: 30_000,
  });
  const app = await bootModule({ imports: [root], providers });
  return { app, amqp: app.get(AmqpConnection) };
}

function oldService(queueOptions?: QueueOptions) {
  class OldService {
    readonly seen: unknown[] = [];

    @RabbitSubscribe({ exchange: 'shop', routingKey: 'order.paid', queue: 'billing', queueOptions })
    bill(order: unknown) {
      this.seen.push(order);
    }

    @RabbitRPC({ exchange: 'shop', routingKey: 'echo', queue: 'echoes', queueOptions })
    echo({ value }: { value: unknown }) {
      return value;
    }
  }
  return OldService;
}

class NewService {
  readonly seen: unknown[] = [];

  @EventHandler({ exchange: 'shop', pattern: 'order.paid', queue: 'billing', retry: { delaysMs: [100] } })
  bill(order: unknown, ctx: MessageContext) {
    if (order === 'flaky' && ctx.attempt === 1) throw new Error('not yet');
    this.seen.push(order);
  }

  @RpcHandler(bound('echoes', 'echo'))
  echo({ value }: { value: unknown }) {
    if (value === 'fail') throw new RpcError('NO', 'refused');
    return value;
  }
}

const echo = (amqp: AmqpConnection, value: unknown, more = {}) =>
  amqp.request({ exchange: 'shop', routingKey: 'echo', payload: { value }, ...more });

describe('golevelup sends, and we handle', () => {
  test('its messages and requests arrive as the values that it was given', async () => {
    const [app, { amqp }] = [await bootApp({ providers: [NewService] }), await golevelup()];

    for (const value of [...VALUES, null]) await amqp.publish('shop', 'order.paid', value);

    await expect.poll(() => app.get(NewService).seen).toEqual([...VALUES, undefined]);
    const results = [...VALUES, 0, '', false, null, undefined];
    expect(await Promise.all(results.map((value) => echo(amqp, value)))).toEqual(results);
  });

  test('requests that share a correlation id are told apart by X-Request-ID', async () => {
    const [, { amqp }] = [await bootApp({ providers: [NewService] }), await golevelup()];
    const ask = (id: string | number) =>
      echo(amqp, id, { correlationId: 'same', headers: { 'X-Request-ID': id } });

    expect(await Promise.all([ask('a'), ask('b')])).toEqual(['a', 'b']);
  });

  test('a string parameter reads its JSON strings once the handler names the content type', async () => {
    const seen: Record<string, string> = {};
    class Texts {
      @Consumer(bound('as-text', 'note'))
      asText(note: string) {
        seen.text = note;
      }

      @Consumer({ ...bound('as-json', 'note'), contentType: 'application/json' })
      asJson(note: string) {
        seen.json = note;
      }
    }
    const [, { amqp }] = [await bootApp({ providers: [Texts] }), await golevelup()];

    await amqp.publish('shop', 'note', 'hello');

    await expect.poll(() => seen).toEqual({ text: '"hello"', json: 'hello' });
  });

  test('it takes an error reply for a result', async () => {
    const [, { amqp }] = [await bootApp({ providers: [NewService] }), await golevelup()];

    expect(await echo(amqp, 'fail')).toEqual({ error: { code: 'NO', message: 'refused' } });
  });

  test('with errorReplies: false a failed call rejects there, and is logged here', async () => {
    const handlers = { 'NewService.echo': { errorReplies: false } };
    const [app, { amqp }] = [
      await bootApp({ providers: [NewService], options: { handlers } }),
      await golevelup(),
    ];

    await expect(echo(amqp, 'fail', { timeout: 1000 })).rejects.toThrow(/timeout/);
    expect(await echo(amqp, 'fine')).toBe('fine');
    expect(app.logs.matching('refused')).toHaveLength(1);
  });

  test.each<[string, QueueOptions | undefined, string]>([
    ['its defaults', undefined, 'topic'],
    ['arguments', { durable: false, messageTtl: 600_000, deadLetterExchange: 'dead' }, 'direct'],
    ['the quorum type', { arguments: { 'x-queue-type': 'quorum' } }, 'topic'],
  ])('queues that it made with %s are taken over with their messages', async (_, options, exchangeType) => {
    const OldService = oldService(options);
    await (await golevelup([OldService], exchangeType)).app.close();
    const [client, raw] = [await golevelup([], exchangeType), await rawClient()];
    for (const order of [{ id: 1 }, 'flaky']) await client.amqp.publish('shop', 'order.paid', order);
    const waiting = echo(client.amqp, 'waited');
    await until(async () => (await raw.depth('billing')) + (await raw.depth('echoes')) === 3);
    class Direct extends NewService {
      @Consumer({ ...bound('billing', 'order.paid'), retry: { delaysMs: [100] } })
      override bill(order: unknown, ctx: MessageContext) {
        super.bill(order, ctx);
      }
    }
    const service = exchangeType === 'topic' ? NewService : Direct;

    const app = await bootApp({ providers: [service] });

    expect(await waiting).toBe('waited');
    await expect.poll(() => app.get(service).seen).toEqual([{ id: 1 }, 'flaky']);
    await Promise.all([app.close(), client.app.close()]);
    const rolledBack = await golevelup([OldService], exchangeType);
    expect(await echo(rolledBack.amqp, 'back')).toBe('back');
  });

  test("it can join queues that we created with type: 'classic'", async () => {
    const consumers = { queueOptions: { type: 'classic' as const } };
    await (await bootApp({ providers: [NewService], options: { consumers } })).close();
    const OldService = oldService();

    const { app, amqp } = await golevelup([OldService]);
    await amqp.publish('shop', 'order.paid', { id: 1 });

    await expect.poll(() => app.get(OldService).seen).toEqual([{ id: 1 }]);
    expect(await echo(amqp, 1)).toBe(1);
  });
});

describe('we send, and golevelup handles', () => {
  test('published values and events arrive, and so does a string sent as JSON', async () => {
    const OldService = oldService();
    const [old, app] = [await golevelup([OldService]), await bootApp()];
    const publisher = app.get(Publisher);

    await publisher.emit(defineEvent('order.paid', { exchange: 'shop' }), { id: 0 });
    await publisher.publish('shop', 'order.paid', { id: 1 });
    await publisher.publish('shop', 'order.paid', 'text', { contentType: 'application/json' });

    await expect.poll(() => old.app.get(OldService).seen).toEqual([{ id: 0 }, { id: 1 }, 'text']);
  });

  test('its replies are read, with null as undefined', async () => {
    await golevelup([oldService()]);
    const rpc = (await bootApp()).get(RpcClient);
    const target = { exchange: 'shop', routingKey: 'echo' };
    const results = [...VALUES, 0, '', false];

    expect(await Promise.all(results.map((value) => rpc.call(target, { value })))).toEqual(results);
    expect(await rpc.call(target, { value: null })).toBeUndefined();
    expect(await lastValueFrom(rpc.stream(target, { value: 1 }).pipe(toArray()))).toEqual([1]);
    await expect(rpc.call({ ...target, routingKey: 'nobody' }, {})).rejects.toMatchObject({
      code: 'NO_RESPONDER',
    });
  });
});
