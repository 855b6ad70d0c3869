import { Controller, Module, NotFoundException, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientProxyFactory,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  type RmqContext,
  type RmqOptions,
  RmqRecordBuilder,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { IsInt } from 'class-validator';
import { Consumer, MessageContext, Publisher, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { catchError, concat, lastValueFrom, type Observable, of, throwError, toArray } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { bootApp, rawClient, testLogs, testVhost, until } from '../../support/index.js';

type Options = RmqOptions['options'];

const on = <const Pattern>(pattern: Pattern) => ({ queue: 'cats', dialect: 'nest', pattern }) as const;
const all = (values: Observable<unknown>) =>
  lastValueFrom(
    values.pipe(
      catchError((error: unknown) => of({ error })),
      toArray(),
    ),
  );
const VALUES = [0, '', false, null, 'text', [1], { response: 1, err: 2, id: 3 }];

async function transport(options: Options): Promise<RmqOptions> {
  return {
    transport: Transport.RMQ,
    options: { urls: [(await testVhost()).url], queue: 'cats', ...options },
  };
}

async function nestClient(options?: Options) {
  const client = ClientProxyFactory.create(await transport(options));
  onTestFinished(() => client.close());
  await client.connect();
  return client;
}

@Controller()
class OldCats {
  readonly events: unknown[] = [];

  @EventPattern('cat.born')
  born(@Payload() cat: unknown, @Ctx() context: unknown) {
    this.events.push([cat, (context as RmqContext).getMessage().properties.headers?.vet]);
  }

  @MessagePattern({ role: 'cats', cmd: 'echo' })
  echo(value: unknown) {
    return value;
  }

  @MessagePattern(7)
  nothing() {}

  @MessagePattern('count')
  count(fails: boolean) {
    return concat(of(1, 2), fails ? throwError(() => new RpcException('broke')) : of(3));
  }

  @MessagePattern('fail')
  fail(error: string | object | null) {
    throw error === null ? new Error('secret') : new RpcException(error);
  }
}

async function nestServer(options?: Options) {
  @Module({ controllers: [OldCats] })
  class OldService {}
  const raw = await rawClient();
  const app = await NestFactory.createMicroservice(OldService, {
    ...(await transport(options)),
    logger: testLogs(),
  });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  onTestFinished(close);
  await app.listen();
  // Nest 11 does not wait for its consumer to start or to end.
  const consumers = (count: number) => until(async () => (await raw.consumerCount('cats')) === count);
  await consumers(1);
  return { events: app.get(OldCats).events, close: () => close().then(() => consumers(0)) };
}

class Cat {
  @IsInt() age!: number;
}

class NewCats {
  readonly events: unknown[] = [];

  @Consumer({ ...on('cat.born'), retry: { delaysMs: [100] } })
  born(cat: Cat, ctx: MessageContext) {
    if (cat.age === 13 && ctx.attempt === 1) throw new Error('unlucky');
    this.events.push([cat, ctx.headers.vet]);
  }

  @RpcHandler(on({ cmd: 'echo', role: 'cats' }))
  echo(value: unknown) {
    return value;
  }

  @RpcHandler(on(7))
  nothing() {}

  @RpcHandler(on('intercepted'))
  @UseInterceptors({ intercept: (_: unknown, next: any) => next.handle() })
  intercepted() {}

  @RpcHandler(on('count'))
  count(fails: boolean) {
    return concat(of(1, 2), fails ? throwError(() => new RpcException('broke')) : of(3));
  }

  @RpcHandler(on('fail'))
  fail(error: string | object | null) {
    if (error === 'coded') throw new RpcError('NO_CAT', 'no such cat', { id: 1 });
    if (error === 'http') throw new NotFoundException('gone');
    throw error === null ? new Error('secret') : new RpcException(error);
  }
}

describe('a client of @nestjs/microservices, and our handlers', () => {
  test('it cannot tell them from its own server, in results, streams and RpcExceptions', async () => {
    const client = await nestClient();
    const requests: [unknown, unknown][] = [
      ...VALUES.filter((value) => value !== null).map((value): [unknown, unknown] => [
        { role: 'cats', cmd: 'echo' },
        value,
      ]),
      [7, {}],
      ['count', false],
      ['count', true],
      ['fail', 'plain'],
      ['fail', { statusCode: 409, message: 'taken' }],
    ];
    const ask = () => Promise.all(requests.map(([pattern, data]) => all(client.send(pattern, data))));
    const old = await nestServer();
    const before = await ask();
    await old.close();

    await bootApp({ providers: [NewCats] });

    expect(await ask()).toEqual(before);
    expect(before).toContainEqual([1, 2, { error: { status: 'error', message: 'broke' } }]);
    expect(await all(client.send('intercepted', {}))).toEqual([undefined]);
  });

  test('every other failure reaches it as an error with a code', async () => {
    const [, client, raw] = [await bootApp({ providers: [NewCats] }), await nestClient(), await rawClient()];
    const errorOf = (pattern: string, data: unknown) =>
      lastValueFrom(client.send(pattern, data)).catch((error: unknown) => error);

    expect(await errorOf('fail', 'coded')).toEqual({
      status: 'error',
      code: 'NO_CAT',
      message: 'no such cat',
      details: { id: 1 },
    });
    expect(await errorOf('fail', 'http')).toMatchObject({ code: 'HTTP_404', message: 'gone' });
    expect(await errorOf('unknown', {})).toMatchObject({ status: 'error', code: 'NO_HANDLER' });
    expect((await raw.take('cats.poison')).headers['X-Poison-Reason']).toBe('unhandled');
  });

  test('it can start after us, and its events are validated, retried and parked', async () => {
    const [app, client, raw] = [
      await bootApp({ providers: [NewCats] }),
      await nestClient(),
      await rawClient(),
    ];

    const record = new RmqRecordBuilder({ age: 13 }).setOptions({ headers: { vet: 'north' } }).build();
    await lastValueFrom(client.emit('cat.born', record));
    await lastValueFrom(client.emit('cat.born', { age: 'old' }));

    await expect.poll(() => app.get(NewCats).events).toStrictEqual([[expect.any(Cat), 'north']]);
    const parked = await raw.take('cats.poison');
    expect(parked.headers['X-Poison-Reason']).toBe('invalid');
    expect(parked.json()).toEqual({ pattern: 'cat.born', data: { age: 'old' } });
  });

  test.each<[string, Options]>([
    ['its defaults', {}],
    ['durable: false', { queueOptions: { durable: false } }],
    ['arguments', { queueOptions: { maxPriority: 5, deadLetterExchange: 'dead' } }],
    ['the quorum type', { queueOptions: { arguments: { 'x-queue-type': 'quorum' } } }],
  ])('a queue that it made with %s is taken over, waiting events and calls included', async (_, options) => {
    await (await nestServer(options)).close();
    const [client, raw] = [await nestClient(options), await rawClient()];
    for (const age of [1, 13]) await lastValueFrom(client.emit('cat.born', { age }));
    const waiting = all(client.send('count', false));
    await until(async () => (await raw.depth('cats')) === 3);

    const app = await bootApp({ providers: [NewCats] });

    expect(await waiting).toEqual([1, 2, 3]);
    await expect
      .poll(() => app.get(NewCats).events.flat())
      .toEqual([{ age: 1 }, undefined, { age: 13 }, undefined]);
    await app.close();
    const rolledBack = await nestServer(options);
    await lastValueFrom(client.emit('cat.born', { age: 2 }));
    await expect.poll(() => rolledBack.events).toHaveLength(1);
  });

  test('its wildcards reach the most specific pattern', async () => {
    const seen: string[] = [];
    const bound = (pattern: string) => ({
      ...on(pattern),
      bindings: [{ exchange: 'cats', routingKeys: [pattern] }],
    });
    class Wild {
      @Consumer(bound('cat.*'))
      any(name: string, ctx: MessageContext) {
        seen.push(`${ctx.routingKey}: ${name}`);
      }

      @RpcHandler(bound('cat.name'))
      name() {
        return 'Tom';
      }
    }
    await bootApp({ providers: [Wild] });
    const client = await nestClient({ wildcards: true });

    await lastValueFrom(client.emit('cat.fed', 'Tom'));

    expect(await all(client.send('cat.name', {}))).toEqual(['Tom']);
    expect(seen).toEqual(['cat.fed: Tom']);
  });

  test('a handler without a pattern takes plain messages on the same queue', async () => {
    class Plain {
      @RpcHandler({ queue: 'cats' })
      echo(value: unknown) {
        return { plain: value };
      }
    }
    const [app, client] = [await bootApp({ providers: [NewCats, Plain] }), await nestClient()];

    expect(await app.get(RpcClient).call('cats', { age: 1 })).toEqual({ plain: { age: 1 } });
    expect(await all(client.send('count', false))).toEqual([1, 2, 3]);
  });
});

describe('our client, and a server of @nestjs/microservices', () => {
  const echo = on({ cmd: 'echo', role: 'cats' });

  test('events, calls and streams arrive', async () => {
    const [{ events }, app] = [await nestServer(), await bootApp()];
    const rpc = app.get(RpcClient);

    await app.get(Publisher).send(on('cat.born'), { age: 1 }, { headers: { vet: 'north' } });

    await expect.poll(() => events).toEqual([[{ age: 1 }, 'north']]);
    expect(await Promise.all(VALUES.map((value) => rpc.call(echo, value)))).toEqual(VALUES);
    expect(await rpc.call(on(7), {})).toBeUndefined();
    expect(await rpc.call(on('count'), false)).toBe(3);
    expect(await all(rpc.stream(on('count'), false))).toEqual([1, 2, 3]);
    expect(await all(rpc.stream(on(7), {}))).toEqual([]);
  });

  test('its errors arrive as REMOTE_ERROR, in a stream too', async () => {
    await nestServer();
    const rpc = (await bootApp()).get(RpcClient);
    const remoteOf = (pattern: string, data: unknown) =>
      rpc.call(on(pattern), data).catch(({ remote }) => remote);
    const stated = { code: 409, message: 'taken', field: 'name' };

    expect(await remoteOf('fail', 'plain')).toMatchObject({ message: 'plain' });
    expect(await remoteOf('fail', stated)).toEqual({ code: '409', message: 'taken', details: stated });
    expect(await remoteOf('fail', null)).toMatchObject({
      code: 'INTERNAL',
      message: 'Internal server error',
    });
    expect(await remoteOf('unknown', {})).toMatchObject({ message: expect.stringContaining('no matching') });
    expect(await all(rpc.stream(on('count'), true))).toMatchObject([
      1,
      2,
      { error: { code: 'REMOTE_ERROR' } },
    ]);
  });

  test('a server with wildcards is reached through its exchange', async () => {
    const [{ events }, app] = [await nestServer({ wildcards: true }), await bootApp()];
    const through = { exchange: 'cats', dialect: 'nest' } as const;

    await app.get(Publisher).send({ ...through, pattern: 'cat.born' }, { age: 1 });

    await expect.poll(() => events).toHaveLength(1);
    expect(await app.get(RpcClient).call({ ...through, pattern: echo.pattern }, 'hello')).toBe('hello');
  });
});

test('the dialect still works when both ends have moved, and so does RpcException without it', async () => {
  class Plain {
    @RpcHandler({ queue: 'plain' })
    fail(error: string | object) {
      throw new RpcException(error === 'wrapped' ? new Error('secret') : error);
    }
  }
  const rpc = (await bootApp({ providers: [NewCats, Plain] })).get(RpcClient);
  const remoteOf = (target: any, data: unknown) => rpc.call(target, data).catch(({ remote }) => remote);

  expect(await all(rpc.stream(on('count'), false))).toEqual([1, 2, 3]);
  expect(await remoteOf(on('fail'), 'coded')).toEqual({
    code: 'NO_CAT',
    message: 'no such cat',
    details: { id: 1 },
  });
  expect(await remoteOf(on('fail'), null)).toEqual({ code: 'INTERNAL', message: 'Internal error' });
  expect(await remoteOf('plain', 'taken')).toEqual({ code: 'RPC_EXCEPTION', message: 'taken' });
  expect(await remoteOf('plain', { code: 'TAKEN', message: 'taken' })).toMatchObject({ code: 'TAKEN' });
  expect(await remoteOf('plain', 'wrapped')).toEqual({ code: 'INTERNAL', message: 'Internal error' });
});
