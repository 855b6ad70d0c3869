import { defineQueue } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { pass, ScriptedTransport, startRuntime, useVirtualTime } from '../../support/scripted-transport.js';
import { errorOf } from '../../support/watched-app.js';

const QUORUM = defineQueue('jobs');
const CLASSIC = defineQueue('jobs', { queueOptions: { type: 'classic' } });

/** Sends one message to a queue that nacks the first `nacks` writes, and tells how the send ended. */
async function send({ queue = QUORUM, nacks = 1000, depth = 0, delayMs = 0 }) {
  useVirtualTime();
  const broker = Object.assign(new ScriptedTransport(Array(nacks).fill('refused')), { depth });
  const runtime = await startRuntime(broker);
  const startedAt = Date.now();
  let tookMs: number | undefined;
  const ended = errorOf(runtime.publisher.send(queue, 1, { delayMs }));
  void ended.then(() => (tookMs = Date.now() - startedAt));
  for (let round = 0; round < 1000; round++) {
    for (const write of broker.unanswered) write.channel.answer(write, false);
    await pass(10);
  }
  await Promise.all([runtime.close(), pass(5000)]);
  return { error: await ended, writes: broker.writes.length, tookMs };
}

test.each([0, 1000])(
  'a send with a delay of %i ms outlasts the start of its quorum queue',
  async (delayMs) => {
    expect(await send({ nacks: 10, delayMs })).toMatchObject({ error: undefined, writes: 11 });
  },
);

test('a new quorum queue that has messages gets one try more than sendAttempts', async () => {
  expect(await send({ depth: 1 })).toMatchObject({
    error: { code: 'NACKED', maybeDelivered: false },
    writes: 4,
  });
});

test('an empty quorum queue that still refuses after five seconds fails the send', async () => {
  const { error, tookMs } = await send({});

  expect(error).toMatchObject({ code: 'NACKED', maybeDelivered: false });
  expect(tookMs).toSatisfy((ms: number) => ms >= 5000 && ms < 5200);
});

test('a classic queue gets no further try', async () => {
  expect(await send({ queue: CLASSIC })).toMatchObject({ error: { code: 'NACKED' }, writes: 3 });
});
