import { defineRpc, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { of } from 'rxjs';
import { expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';
import { errorOf } from '../../support/recorder.js';
import { serve } from '../../support/rpc.js';

test('every kind of value is a result, and concurrent calls each get their own', async () => {
  const values = [undefined, null, 0, '', false, 'text', '{"a":1}', { a: [1] }, Buffer.from([0, 255])];
  const bindings = [{ exchange: 'calls', routingKeys: ['pick'] }];
  const { rpc } = await serve(RpcHandler({ queue: 'pick', bindings }), (at) =>
    at < 0 ? of(1, 2) : values[at],
  );
  expect(await Promise.all(values.map((_, at) => rpc.call('pick', at)))).toEqual(values);
  expect(await rpc.call({ exchange: 'calls', routingKey: 'pick' }, -1)).toBe(2);
});

test('no queue is NO_RESPONDER; a stopped service is RPC_TIMEOUT, and the request expires', async () => {
  const [rpc, raw] = [(await bootApp()).get(RpcClient), await rawClient()];
  expect(await errorOf(rpc.call(defineRpc('sum'), 1))).toMatchObject({
    code: 'NO_RESPONDER',
    maybeDelivered: false,
  });
  expect(await raw.queueExists('sum')).toBe(false);
  await raw.declareQueue('sum');
  const error = await errorOf(rpc.call('sum', 1, { timeoutMs: 200 }));
  expect(error).toMatchObject({ code: 'RPC_TIMEOUT', maybeDelivered: true });
  await expect.poll(() => raw.depth('sum')).toBe(0);
});

test('an amqplib client calls a handler, by direct reply-to or through a queue', async () => {
  await serve(RpcHandler({ queue: 'greet' }), ({ name }) =>
    name ? `hello ${name}` : Promise.reject(new RpcError('NO_NAME', 'who?', [1])),
  );
  const raw = await rawClient();
  const channel = await raw.channel();
  const replies: any[] = [];
  await channel.consume('amq.rabbitmq.reply-to', (reply) => replies.push(reply), { noAck: true });
  const headers = { 'X-Request-ID': 'r' };
  await raw.send(
    'greet',
    { name: 'tea' },
    { replyTo: 'amq.rabbitmq.reply-to', correlationId: 'c', messageId: 'm', headers },
  );
  expect(await until(() => replies[0])).toMatchObject({
    content: Buffer.from('"hello tea"'),
    properties: { correlationId: 'c', contentType: 'application/json', headers },
  });

  await raw.declareQueue('replies');
  await raw.send('greet', {}, { replyTo: 'replies', messageId: 'm' });
  expect(await raw.take('replies')).toMatchObject({
    text: '{"error":{"code":"NO_NAME","message":"who?","details":[1]}}',
    properties: { correlationId: 'm', headers: { 'X-Rpc-Status': 'error' } },
  });
});

test('an amqplib server answers a call, which expires after 30 seconds by default', async () => {
  const [rpc, raw] = [(await bootApp()).get(RpcClient), await rawClient()];
  await raw.declareQueue('sum');
  const result = rpc.call('sum', [1, 2]).then();
  const { text, properties } = await raw.take('sum');
  await raw.send(properties.replyTo, 3, { correlationId: properties.correlationId });
  expect([text, await result]).toEqual(['[1,2]', 3]);
  expect(Number(properties.expiration)).toSatisfy((ms: number) => ms > 15_000 && ms <= 30_000);
});
