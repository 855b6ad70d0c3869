import 'reflect-metadata';
import assert from 'node:assert/strict';
import { exponential, linear, MessageContext, RabbitError, shortId } from 'nestjs-warren';
import { FakeContext } from './implementations.js';
import { runInMemory } from './in-memory.js';
import { runOnABroker } from './on-a-broker.js';

assert.deepEqual(exponential(), [1000, 2000, 4000, 8000, 16_000]);
assert.deepEqual(linear({ initialMs: 10, stepMs: 5, steps: 3 }), [10, 15, 20]);
assert.equal(shortId('order-1'), '0bafe22156d2698c143b86040446d366ead863ba600d5c924f3d15c786ef4057');
assert.equal(new RabbitError('TIMEOUT', 'late', { maybeDelivered: true }).maybeDelivered, true);
assert.ok(new FakeContext() instanceof MessageContext);

await runOnABroker();
await runInMemory();
console.log('all checks held');
