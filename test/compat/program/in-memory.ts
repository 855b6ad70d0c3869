import assert from 'node:assert/strict';
import { Test } from '@nestjs/testing';
import { RabbitTestingModule, TestBroker, type TestBrokerOptions } from 'nestjs-warren/testing';
import { Jobs, Placed, Price, Readings } from './contracts.js';
import { seen, Services, ShopModule } from './shop.module.js';

export async function runInMemory() {
  seen.length = 0;
  const options: TestBrokerOptions = { delays: 'frozen', idleTimeoutMs: 60_000 };
  const broker = new TestBroker(options);
  broker.declare({ queues: [{ name: 'theirs' }] });
  const app = await Test.createTestingModule({
    imports: [ShopModule, RabbitTestingModule.forRoot(broker)],
  }).compile();
  app.useLogger(false);
  await app.init();
  const { publisher, rpc } = app.get(Services);

  await broker.deliver(Jobs, { action: 'republish' });
  await broker.advance(50);
  assert.deepEqual(
    broker.handled(Jobs).map(({ outcome }) => outcome),
    ['republish', 'ack'],
  );
  await broker.deliver(Readings, 7);
  await broker.skipDelays();
  assert.ok(seen.includes('readings 7'));
  await broker.deliver('readings', { not: 'a number' });
  assert.equal(broker.poisoned(Readings)[0]?.reason, 'invalid');

  await broker.stubRpc(Price, () => 9);
  await broker.idle();
  assert.equal(await rpc.call(Price, 'gold'), 9);
  assert.equal(broker.calls(Price)[0]?.payload, 'gold');

  await broker.disconnect();
  const buffered = publisher.emit(Placed, { id: 'buffered' }).then(() => publisher.send('theirs', 1));
  await broker.reconnect();
  await buffered.finally(() => broker.idle());
  assert.deepEqual(broker.published(Placed)[0]?.payload, { id: 'buffered' });
  assert.equal(broker.queued('theirs').length, 1);
  assert.deepEqual(broker.on('office').published(), []);
  broker.clear();
  assert.deepEqual(broker.handled(), []);
  await app.close();
}
