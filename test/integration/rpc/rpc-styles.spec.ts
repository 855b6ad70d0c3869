import { Injectable } from '@nestjs/common';
import {
  Consumers,
  defineRpc,
  MessageContext,
  Outcome,
  Publisher,
  RabbitAdmin,
  RpcClient,
  RpcError,
  RpcHandler,
} from 'nestjs-warren';
import { lastValueFrom, range, Subject, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

const Count = defineRpc('count', { request: z.number(), response: z.number() });
const Render = defineRpc<string, string>('render', {
  queueOptions: { arguments: { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'rejected' } },
});

@Injectable()
class Streams {
  readonly ticks = new Subject<number>();

  @RpcHandler(Count)
  count(to: number) {
    return range(0, to);
  }

  @RpcHandler({ queue: 'pages' })
  async *pages(fail: boolean) {
    yield* ['a', null, 0];
    if (fail) throw new RpcError('GONE', 'the rest is gone');
  }

  @RpcHandler({ queue: 'one' })
  one() {
    return 'only';
  }

  @RpcHandler({ queue: 'ticks' })
  tick() {
    return this.ticks;
  }
}

describe('rpc.stream', () => {
  test('emits each value of an observable, an async iterable or a plain result', async () => {
    const rpc = (await bootApp({ providers: [Streams] })).get(RpcClient);
    const all = (queue: string, request: unknown) =>
      lastValueFrom(rpc.stream(queue, request).pipe(toArray()));

    expect(await lastValueFrom(rpc.stream(Count, 500).pipe(toArray()))).toEqual([...Array(500).keys()]);
    expect(await all('count', 0)).toEqual([]);
    expect(await all('pages', false)).toEqual(['a', null, 0]);
    expect(await all('one', 0)).toEqual(['only']);
    expect(await rpc.call(Count, 3)).toBe(2);
    expect('then' in rpc.stream(Count, 1)).toBe(false);

    const seen: unknown[] = [];
    await expect(rpc.stream('pages', true).forEach((page) => seen.push(page))).rejects.toMatchObject({
      code: 'REMOTE_ERROR',
      remote: { code: 'GONE' },
    });
    expect(seen).toEqual(['a', null, 0]);
  });

  test('fails on a gap, and on a silence of timeoutMs', async () => {
    const [rpc, raw] = [(await bootApp()).get(RpcClient), await rawClient()];
    await raw.declareQueue('foreign');
    const answered = async (timeoutMs: number, ...places: number[]) => {
      const seen: unknown[] = [];
      const ended = rpc.stream('foreign', 0, { timeoutMs }).forEach((value) => seen.push(value));
      const code = ended.catch((error) => error.code);
      const { properties, headers } = await raw.take('foreign');
      expect(headers['X-Rpc-Stream']).toBe(true);
      const { replyTo, correlationId } = properties;
      for (const n of places) await raw.send(replyTo, n, { correlationId, headers: { 'X-Rpc-Seq': n } });
      return [await code, seen];
    };

    expect(await answered(30_000, 0, 2)).toEqual(['INVALID_REPLY', [0]]);
    expect(await answered(3000, 0, 1)).toEqual(['RPC_TIMEOUT', [0, 1]]);
  });

  test('outlasts timeoutMs while values keep coming, fails at a cut, and works after it', async () => {
    const { app, outage } = await bootWithOutages({ providers: [Streams] });
    const [rpc, { ticks }] = [app.get(RpcClient), app.get(Streams)];
    const seen: unknown[] = [];
    const ended = rpc.stream('ticks', 0, { timeoutMs: 2500 }).forEach((tick) => seen.push(tick));
    const code = ended.catch((error) => error.code);
    await until(() => ticks.observed);
    const startedAt = Date.now();
    await until(() => (ticks.next(1), Date.now() - startedAt > 2700));

    await outage(() => ticks.complete());

    expect([await code, seen.length > 0]).toEqual(['CONNECTION_LOST', true]);
    expect(await lastValueFrom(rpc.stream(Count, 2).pipe(toArray()))).toEqual([0, 1]);
  });
});

@Injectable()
class Tariffs {
  @RpcHandler({ queue: 'tariffs', bindings: [{ exchange: 'pricing', routingKeys: ['price.*'] }] })
  price(_: unknown, ctx: MessageContext) {
    return ctx.routingKey;
  }

  @RpcHandler({ queue: 'tariffs', bindings: [{ exchange: 'pricing', routingKeys: ['tax'] }] })
  tax(net: number) {
    return net / 5;
  }
}

test('calls through an exchange reach the handler that is bound, after a reconnect too', async () => {
  const { app, outage } = await bootWithOutages({ providers: [Tariffs] });
  const call = (exchange: string, routingKey: string) =>
    app.get(RpcClient).call({ exchange, routingKey }, 10);

  expect(await call('pricing', 'price.eu')).toBe('price.eu');
  await outage(async () => (await rawClient()).deleteQueue('tariffs'));

  const results = await Promise.allSettled([
    call('nope', 'tax'),
    call('pricing', 'x'),
    call('pricing', 'tax'),
  ]);
  expect(results).toMatchObject([
    { reason: { code: 'EXCHANGE_NOT_FOUND' } },
    { reason: { code: 'NO_RESPONDER' } },
    { value: 2 },
  ]);
});

@Injectable()
class Renderer {
  readonly seen: string[] = [];
  ready: Promise<unknown> = Promise.resolve();

  @RpcHandler(Render, { concurrency: 1, retry: { maxAttempts: 1000, delaysMs: [100] } })
  async render(page: string) {
    this.seen.push(page);
    await this.ready;
    if (page === 'ignore') return Outcome.ack();
    if (page === 'reject') return Outcome.reject();
    if (page === 'fail') throw new RpcError('NO_FONT', 'no such font');
    return `<${page}>`;
  }
}

describe('a request with replyTo', () => {
  test('is answered in a queue, where the reply waits for a caller that restarts', async () => {
    const { app: server, outage } = await bootWithOutages({ providers: [Renderer] });
    const renderer = server.get(Renderer);
    let finish!: (value?: unknown) => void;
    renderer.ready = new Promise((resolve) => (finish = resolve));
    const caller = await bootApp();
    await caller.get(RabbitAdmin).declareQueue('replies');

    const { correlationId } = await caller.get(Publisher).send(Render, 'a', { replyTo: 'replies' });
    await caller.close();
    await until(() => renderer.seen.length === 1);
    await outage();
    finish();

    const restarted = (await bootApp()).get(Consumers);
    const { payload, ctx, settle } = await until(() => restarted.pull('replies'));
    await settle();
    expect([payload, ctx.correlationId, ctx.properties.deliveryMode]).toEqual(['<a>', correlationId, 2]);
  });

  test('may be ignored, rejected, or answered with a failure', async () => {
    const [app, raw] = [await bootApp({ providers: [Renderer] }), await rawClient()];
    for (const queue of ['replies', 'rejected']) await raw.declareQueue(queue);

    for (const page of ['ignore', 'reject', 'fail'])
      await app.get(Publisher).send(Render, page, { replyTo: 'replies', correlationId: page });

    const reply = await raw.take('replies');
    expect([reply.properties.correlationId, reply.headers['X-Rpc-Status']]).toEqual(['fail', 'error']);
    expect(reply.json()).toEqual({ error: { code: 'NO_FONT', message: 'no such font' } });
    expect((await raw.take('rejected')).text).toBe('reject');
    await app.close();
    expect([await raw.depth('render'), await raw.depth('replies')]).toEqual([0, 0]);
  });

  test('is kept while its reply is refused, and parked when the reply queue is missing', async () => {
    const [app, raw] = [await bootApp({ providers: [Renderer] }), await rawClient()];
    await raw.declareQueue('replies', { arguments: { 'x-max-length': 1, 'x-overflow': 'reject-publish' } });
    await raw.send('replies', 'in the way');

    await app.get(Publisher).send(Render, 'a', { replyTo: 'replies' });
    await until(() => app.get(Renderer).seen.length >= 2);
    await app.get(Publisher).send(Render, 'b', { replyTo: 'missing' });

    expect((await raw.takeMany('replies', 2)).map(({ text }) => text)).toEqual(['in the way', '"<a>"']);
    expect(await raw.take('render.poison')).toMatchObject({ text: 'b', properties: { replyTo: 'missing' } });
  });
});
