import { RabbitAdmin } from 'nestjs-warren';
import { concatMap, NEVER } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { RabbitError } from '../../../lib/primitives/errors.js';
import { temporaryQueue } from '../../../lib/broker/topology/declaration.js';
import { Topology } from '../../../lib/broker/topology/topology.js';
import type { Transport } from '../../../lib/broker/port.js';
import { boot, Emails } from '../../support/memory-app.js';
import { ScriptedTransport, startRuntime } from '../../support/scripted-transport.js';
import { TestClock } from '../../support/test-clock.js';

const bindings = [{ exchange: 'news', routingKeys: ['sport'] }];
const sport = { exchange: 'news', routingKey: 'sport' };

describe('a queue that goes with its last consumer', () => {
  const options = { queue: 'live', queueOptions: { autoDelete: true }, bindings };

  test('is there again for the next subscriber', async () => {
    const { broker, consumers } = await boot();
    await (await consumers.subscribe(options, () => {})).close();

    await consumers.subscribe(options, () => {});
    expect(await broker.deliver(sport, 1)).toHaveLength(1);
  });

  test('is there again on resume', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe(options, () => {});
    await consumers.stop('live');

    await consumers.resume('live');
    expect(await broker.deliver(sport, 1)).toHaveLength(1);
  });
});

test('a new subscriber gets the binding that it states, though it was once unbound', async () => {
  const { app, broker, consumers } = await boot();
  const first = await consumers.subscribe({ queue: 'feed', bindings }, () => {});
  await app.get(RabbitAdmin).unbind({ queue: 'feed', ...sport });
  await first.close();

  await consumers.subscribe({ queue: 'feed', bindings }, () => {});
  expect(await broker.deliver(sport, 1)).toHaveLength(1);
});

test('a message that is pulled while stop() waits for another is waited for by the next stop()', async () => {
  const { publisher, consumers } = await boot({
    options: { shutdownTimeoutMs: 200 },
    clock: new TestClock(),
  });
  for (const text of ['first', 'second']) await publisher.send(Emails, { text });
  const first = (await consumers.pull(Emails))!;
  const stopped = consumers.stop();
  const second = (await consumers.pull(Emails))!;
  await first.settle();
  await stopped;
  expect(second.ctx.signal.aborted).toBe(false);

  await consumers.stop();
  expect(second.ctx.signal.aborted).toBe(true);
});

test('a poison exchange that leads back to the same queue is refused', async () => {
  const { consumers } = await boot();
  const withKey = (routingKey?: string) =>
    consumers.subscribe({ queue: 'feed', bindings, poison: { exchange: 'news', routingKey } }, () => {});

  await expect(withKey()).rejects.toThrow('leads back');
  await expect(withKey('sport')).rejects.toThrow('leads back');
  await expect(withKey('failed')).resolves.toMatchObject({ name: 'feed' });
});

test('nothing is remembered of a temporary queue that was deleted', async () => {
  const channel = { declareQueue: async () => ({ name: 'amq.gen-1' }) };
  const lender = { connection: { changes$: NEVER }, lend: (use: (lent: unknown) => unknown) => use(channel) };
  const topology = new Topology(new Clock(), lender as never, {} as never, () => {}, {} as never);
  const declaration = temporaryQueue('mine', 'a test');
  await topology.add(declaration);
  expect([topology.presentName('mine'), topology.aliasOf('amq.gen-1')]).toEqual(['amq.gen-1', 'mine']);

  topology.remove(declaration.key);
  expect([topology.presentName('mine'), topology.aliasOf('amq.gen-1')]).toEqual(['mine', 'amq.gen-1']);
});

test('what follows from a result of publishAll has the correlation id of its own message', async () => {
  const { broker, consumers, publisher } = await boot();
  broker.declare({ queues: [{ name: 'parts' }] });
  await consumers.subscribe('jobs', () =>
    publisher
      .publishAll([{ exchange: '', routingKey: 'parts', payload: 1 }])
      .pipe(concatMap(() => publisher.send(Emails, { text: 'sent' }))),
  );

  await Promise.all(['a', 'b', 'c'].map((correlationId) => publisher.send('jobs', 1, { correlationId })));
  await broker.idle();
  const ids = broker.queued(Emails).map(({ properties }) => properties.correlationId);
  expect(ids).toEqual(['a', 'b', 'c']);
});

test('a delayed send does not spin while no channel can be opened', async () => {
  const scripted = new ScriptedTransport([]);
  let tries = 0;
  const openChannel = () => {
    tries++;
    return Promise.reject(new RabbitError('CONNECTION_LOST', 'No channels left to allocate'));
  };
  const transport: Transport = {
    connect: async (...request) => ({ ...(await scripted.connect(...request)), openChannel }),
  };
  const runtime = await startRuntime(transport);
  onTestFinished(() => runtime.close());

  const sent = runtime.publisher.send('jobs', 1, { delayMs: 100, timeoutMs: 500 });
  await expect(sent).rejects.toMatchObject({ maybeDelivered: false });
  expect(tries).toBeLessThan(10);
});
