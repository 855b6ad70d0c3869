import { expect, onTestFinished, test, vi } from 'vitest';
import { ScriptedTransport, startRuntime } from '../../support/scripted-transport.js';

test("a reply that overtakes its request's confirm answers the call", async () => {
  const broker = new ScriptedTransport([]);
  const runtime = await startRuntime(broker);
  onTestFinished(() => runtime.close());
  const answer = Promise.resolve(runtime.rpc.call('prices', { item: 1 }));
  await vi.waitUntil(() => broker.writes.length === 1);
  const { channel, message } = broker.writes[0]!;
  const { correlationId, contentType } = message.properties;

  channel.deliver('reply', '42', { correlationId, contentType }, false);

  expect(await answer).toBe(42);
  expect(broker.unanswered).toHaveLength(1);
});
