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
import { describe, expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';
const Render = defineRpc<string, string>('render', {
  queueOptions: { arguments: { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'rejected' } },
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
