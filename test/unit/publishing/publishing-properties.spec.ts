import fc from 'fast-check';
import type { RabbitError } from 'nestjs-warren';
import { expect, test } from 'vitest';
import {
  type Fate,
  pass,
  pendingTimers,
  pick,
  ScriptedTransport,
  startRuntime,
  step,
  useVirtualTime,
  type Write,
} from '../../support/scripted-transport.js';

const choice = fc.nat(20);
const steps = fc.array(
  fc.oneof(
    step(10, 'publish', {
      exchange: fc.constantFrom('', '', 'orders'),
      routingKey: fc.constantFrom('a', 'b'),
      messageId: fc.constantFrom('reused', 'reused too'),
      timeoutMs: fc.constantFrom(300, 60_000, 60_000),
    }),
    step(10, 'answer', { choice, multiple: fc.boolean() }),
    step(2, 'return', { choice }),
    step(3, 'wait', { ms: fc.constantFrom(60, 200) }),
    step(1, 'abort', { choice }),
    step(1, 'lose channel', { choice }),
    step(1, 'disturb', { how: fc.constantFrom('consuming', 'publishing', 'block', 'unblock') }),
  ),
  { maxLength: 80, size: 'max' },
);
const fates = fc.array(fc.constantFrom<Fate>('stored', 'stored', 'unroutable', 'refused'), {
  maxLength: 40,
  size: 'max',
});

interface Sent {
  readonly abort: AbortController;
  readonly dueAt: number;
  /** With the writes as they stood at that moment. */
  readonly endings: {
    error: RabbitError | undefined;
    at: number;
    writes: Write[];
    canCheckQueues: boolean;
  }[];
  readonly writes: () => Write[];
}

function checkEnding({ abort, dueAt, endings, writes: allWrites }: Sent): void {
  expect(endings).toHaveLength(1);
  const { error, at, writes, canCheckQueues } = endings[0]!;
  const last = writes.at(-1);
  const answer = last?.isAnswered ? last.fate : undefined;
  // A queue that dies nacks what it may have stored, and through an exchange other queues may have taken it.
  const isQueueSeenAlive = error?.code === 'NACKED' && last?.message.exchange === '' && canCheckQueues;
  const mayBeStored = writes.some(
    ({ fate }) => fate === 'stored' || (fate === 'refused' && !isQueueSeenAlive),
  );
  const isInDoubt = writes.some(({ isAnswered }) => !isAnswered);

  expect(allWrites()).toHaveLength(writes.length);
  expect(at).toBeLessThanOrEqual(dueAt);
  expect(error === undefined).toBe(answer === 'stored');
  expect(error?.code === 'UNROUTABLE').toBe(answer === 'unroutable');
  expect(writes.slice(0, -1).filter(({ fate, isAnswered }) => isAnswered && fate !== 'refused')).toEqual([]);
  if (!error) return;
  expect(error.maybeDelivered).toBe(mayBeStored || isInDoubt);
  if (error.code === 'NACKED') expect(answer).toBe('refused');
  if (error.code === 'TIMEOUT') expect(at).toBe(dueAt);
  if (error.code === 'ABORTED') expect(abort.signal.aborted).toBe(true);
  if (error.code === 'BUFFER_FULL') expect(writes).toEqual([]);
}

test('in any order of confirms, nacks, returns and losses, a publish ends once, and rightly', async () => {
  useVirtualTime();
  const reached = new Set<string>();

  await fc.assert(
    fc.asyncProperty(steps, fates, fc.boolean(), async (script, writeFates, closesEarly) => {
      const broker = new ScriptedTransport(writeFates);
      const publisher = { channels: 2, sendAttempts: 2, maxBuffered: 12 };
      const runtime = await startRuntime(broker, { publisher, shutdownTimeoutMs: 0 });
      const bufferLimit = runtime['bufferLimit'];
      const senders = runtime['senders'];
      const sent: Sent[] = [];

      for (const [at, next] of script.entries()) {
        if (next.kind === 'publish') {
          const { exchange, routingKey, messageId, timeoutMs } = next;
          const body = Buffer.from(String(at));
          const writes = () => broker.writes.filter(({ message }) => message.body === body);
          const one: Sent = {
            abort: new AbortController(),
            dueAt: Date.now() + timeoutMs,
            endings: [],
            writes,
          };
          sent.push(one);
          senders[0]!.submit({
            message: { exchange, routingKey, body, properties: { messageId }, mandatory: true },
            needs: [],
            timeoutMs,
            signal: one.abort.signal,
            done: (error) =>
              one.endings.push({
                error,
                at: Date.now(),
                canCheckQueues: broker.links.has('consuming'),
                writes: writes().map((write) => ({ ...write })),
              }),
          });
        } else if (next.kind === 'answer' || next.kind === 'return') {
          const write = pick(broker.unanswered, next.choice);
          if (next.kind === 'answer') write?.channel.answer(write, next.multiple);
          else write?.channel.returnUpTo(write);
        } else if (next.kind === 'abort') pick(sent, next.choice)?.abort.abort();
        else if (next.kind === 'lose channel') pick(broker.openChannels, next.choice)?.lose();
        else if (next.kind === 'wait') await pass(next.ms);
        else if (next.how === 'block') broker.links.get('publishing')?.blocked('low on memory');
        else if (next.how === 'unblock') broker.links.get('publishing')?.unblocked();
        else broker.loseLink(next.how);
        await pass(0);
      }

      if (!closesEarly) {
        // From here on the broker answers everything, so no publish may be left to its deadline.
        broker.links.get('publishing')?.unblocked();
        for (let round = 0; round < 100 && sent.some(({ endings }) => endings.length === 0); round++) {
          for (const write of broker.unanswered) write.channel.answer(write, false);
          await pass(100);
        }
        expect(sent.filter(({ endings }) => endings.length === 0)).toEqual([]);
      }
      await Promise.all([runtime.close(), pass(5000)]);

      for (const one of sent) checkEnding(one);
      expect([bufferLimit.count, bufferLimit.bytes, pendingTimers(runtime)]).toEqual([0, 0, 0]);
      for (const { error } of sent.flatMap(({ endings }) => endings)) {
        reached.add(error ? `${error.code} ${error.maybeDelivered}` : 'confirmed');
      }
    }),
    { seed: Number(process.env.PROPERTY_SEED ?? 1), numRuns: Number(process.env.PROPERTY_RUNS ?? 300) },
  );

  const either = ['ABORTED', 'CLOSED', 'NACKED', 'TIMEOUT', 'UNROUTABLE'].flatMap((code) => [
    `${code} false`,
    `${code} true`,
  ]);
  expect([...reached].sort()).toEqual([...either, 'BUFFER_FULL false', 'confirmed'].sort());
});
