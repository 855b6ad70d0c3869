import { expect, onTestFinished, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { parseEndpoints } from '../../../lib/broker/connection/endpoints.js';
import { RabbitError } from '../../../lib/primitives/errors.js';
import { AmqplibTransport } from '../../../lib/broker/amqplib/amqplib-transport.js';
import { brokerReply } from '../../../lib/broker/port.js';
import { amqplibFile } from '../../support/amqplib-file.js';
import { onEveryBroker, QUORUM } from '../../support/broker-contract.js';
import { management, startProxy, testVhost, until } from '../../support/index.js';

const replyTo = (operation: Promise<unknown>) => operation.then(() => 'no refusal', brokerReply);
const queue = (name: string) => ({ name, durable: true, exclusive: false, autoDelete: false, arguments: {} });

async function connect(url: string, overrides = {}) {
  const connection = await new AmqplibTransport(new Clock()).connect(
    {
      endpoint: { ...parseEndpoints({ url }, false, [])[0]!, ...overrides },
      name: 'replies',
      role: 'consuming',
      tls: undefined,
      externalAuth: false,
      heartbeatSeconds: 60,
      timeoutMs: 60_000,
      signal: new AbortController().signal,
    },
    { lost() {}, blocked() {}, unblocked() {} },
  );
  onTestFinished(() => connection.close());
  return connection;
}

onEveryBroker(({ open, connect: another }) => {
  test('a refusal is classified with what it names', async () => {
    const c = await open();
    await c.queue('user_id', { ...QUORUM, 'x-delivery-limit': 5 });
    await c.queue('mine', {}, { exclusive: true, durable: false });
    const differs = { kind: 'inequivalent', argument: 'x-delivery-limit', current: '5' };

    expect(await replyTo((await open()).queue('user_id', { ...QUORUM, 'x-delivery-limit': 6 }))).toEqual(
      differs,
    );
    expect(await replyTo((await open()).depth('none'))).toEqual({ kind: 'missing' });
    expect(await replyTo((await open()).publish('none', '', 'a'))).toEqual({ kind: 'missing' });
    expect(await replyTo((await (await another()).open()).depth('mine'))).toEqual({ kind: 'locked' });
  });
});

test('running out of channels names channel_max, and the connection goes on', async () => {
  const connection = await connect((await testVhost()).url, { channelMax: 1 });
  const only = await connection.openChannel('plain', {});

  const error = await connection.openChannel('plain', {}).catch((thrown) => thrown);

  expect(error.message).toContain('channel_max');
  expect(brokerReply(new RabbitError('TIMEOUT', 'wrapped', { cause: error }))).toEqual({
    kind: 'channel-limit',
  });
  await only.close();
  expect((await connection.openChannel('plain', {})).isOpen).toBe(true);
});

test("a vhost's queue limit is recognised", async () => {
  const vhost = await testVhost();
  await management('PUT', `vhost-limits/${encodeURIComponent(vhost.name)}/max-queues`, { value: 0 });
  const channel = await (await connect(vhost.url)).openChannel('plain', {});

  expect(await replyTo(channel.declareQueue(queue('q')))).toEqual({ kind: 'queue-limit' });
});

test('a repeated cancel reaches the consumer, and one for a consumer that has ended harms nothing', async () => {
  const proxy = await startProxy();
  let cancel = (_tag: string) => {};
  const defs = amqplibFile('defs');
  proxy.tap = (_, client) => {
    cancel = (consumerTag) =>
      client.write(defs.encodeMethod(defs.BasicCancel, 1, { consumerTag, nowait: true }));
  };
  const heard: string[] = [];
  const connection = await connect(proxy.url);
  const channel = await connection.openChannel('plain', { lateCancel: () => heard.push('late') });
  await channel.declareQueue(queue('q'));
  const tag = await channel.consume({ queue: 'q', delivered() {}, cancelled: () => heard.push('cancelled') });

  cancel(tag);
  cancel(tag);
  await channel.cancel(tag);
  cancel(tag);

  await until(() => heard.length === 3);
  expect(heard).toEqual(['cancelled', 'cancelled', 'late']);
  expect(await channel.checkQueue('q')).toMatchObject({ consumerCount: 0 });
});

test('a second answer to a cancel, as RabbitMQ 3 gives for a queue that is being deleted, harms nothing', async () => {
  const proxy = await startProxy();
  let answerAgain = (_tag: string) => {};
  const defs = amqplibFile('defs');
  proxy.tap = (_, client) => {
    answerAgain = (consumerTag) => client.write(defs.encodeMethod(defs.BasicCancelOk, 1, { consumerTag }));
  };
  const connection = await connect(proxy.url);
  const channel = await connection.openChannel('plain', {});
  await channel.declareQueue(queue('q'));
  const tag = await channel.consume({ queue: 'q', delivered() {}, cancelled() {} });
  await channel.cancel(tag);

  // The first comes while nothing is asked, and the second in front of another request's answer.
  answerAgain(tag);
  await connection.openChannel('plain', {});
  answerAgain(tag);

  expect(await channel.checkQueue('q')).toMatchObject({ consumerCount: 0 });
  await channel.cancel(tag);
  expect(channel.isOpen).toBe(true);
});
