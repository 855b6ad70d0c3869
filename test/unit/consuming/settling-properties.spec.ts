import fc from 'fast-check';
import { Outcome } from 'nestjs-warren';
import { expect, test } from 'vitest';
import {
  type Fate,
  pass,
  pendingTimers,
  pick,
  ScriptedTransport,
  type Settled,
  startRuntime,
  step,
  useVirtualTime,
} from '../../support/scripted-transport.js';

const VERDICTS = ['ack', 'reject', 'requeue', 'retry', 'republish', 'poison', 'throw'] as const;
const choice = fc.nat(20);

const steps = fc.array(
  fc.oneof(
    step(8, 'deliver', {
      body: fc.constantFrom('1', '2', '3', '{malformed'),
      count: fc.constantFrom(0, 0, 0, 0, 1, 3, 5, 12),
      isMarked: fc.constantFrom(false, false, false, true),
    }),
    step(8, 'verdict', {
      choice,
      verdicts: fc.array(fc.constantFrom(...VERDICTS), { minLength: 1, maxLength: 3 }),
    }),
    step(4, 'answer', { choice, multiple: fc.boolean() }),
    step(3, 'wait', { ms: fc.constantFrom(10, 250, 1500) }),
    step(1, 'lose channel', { choice }),
    step(1, 'disturb', { how: fc.constantFrom('consuming', 'publishing', 'cancel', 'pause', 'stop') }),
  ),
  { maxLength: 60, size: 'max' },
);
const fates = fc.array(fc.constantFrom<Fate>('stored', 'stored', 'unroutable', 'refused'));
const styles = fc.constantFrom(
  {},
  { concurrency: 1 },
  { orderBy: (key: number) => key },
  { batch: { size: 3, waitMs: 100 } },
);

test('in any order of deliveries, verdicts and losses, a delivery is settled at most once, and only for a reason', async () => {
  useVirtualTime();
  const reached = new Set<string>();

  await fc.assert(
    fc.asyncProperty(steps, fates, styles, async (script, copyFates, style) => {
      const broker = new ScriptedTransport(copyFates);
      const runtime = await startRuntime(broker, { shutdownTimeoutMs: 200 });
      const { consumers } = runtime;
      const running: ((verdicts: readonly (typeof VERDICTS)[number][]) => void)[] = [];
      const lastVerdict = new Map<string, string>();
      const settled: Settled[] = [];

      broker.onSettled = ({ id, how }) => {
        const isCopied = broker.writes.some(
          ({ message, fate, isAnswered }) =>
            message.properties.messageId === id && fate === 'stored' && isAnswered,
        );
        const isJustified = how === 'requeue' || lastVerdict.get(id) === how || (how === 'ack' && isCopied);
        if (!isJustified) broker.violations.push(`${how} of ${id}, whose verdict is ${lastVerdict.get(id)}`);
        settled.push({ id, how });
        reached.add(isCopied ? 'copied' : how);
      };
      const options = {
        queue: 'jobs',
        timeoutMs: 1000,
        deadLetter: true,
        retry: { maxAttempts: 3, delaysMs: [100] },
        ...style,
      };
      await consumers.subscribe(options, (_, given) => {
        const contexts = [given].flat();
        return new Promise((resolve, reject) =>
          running.push((verdicts) => {
            if (verdicts[0] === 'throw') return reject(new Error('failed'));
            const outcomes = contexts.map(({ messageId, signal }, at) => {
              const name = pick(
                verdicts.filter((verdict) => verdict !== 'throw'),
                at,
              )!;
              if (signal.aborted) reached.add('late verdict');
              else lastVerdict.set(messageId!, name);
              return Outcome[name]();
            });
            resolve(Array.isArray(given) ? outcomes : outcomes[0]);
          }),
        );
      });

      for (const [at, next] of script.entries()) {
        const consuming = broker.openChannels.findLast(({ consumer }) => consumer);
        if (next.kind === 'deliver') {
          const headers = {
            'x-delivery-count': next.count,
            'X-Crash-Suspect': next.isMarked,
            'X-Original-Queue': 'jobs',
          };
          consuming?.deliver(`message ${at}`, next.body, { headers }, next.count > 0);
        } else if (next.kind === 'verdict') {
          running.splice(next.choice % (running.length || 1), 1)[0]?.(next.verdicts);
          // Verdicts in a row fall into one tick, so that their acks may share a frame.
          if (script[at + 1]?.kind === 'verdict') continue;
        } else if (next.kind === 'answer') {
          const write = pick(broker.unanswered, next.choice);
          write?.channel.answer(write, next.multiple);
        } else if (next.kind === 'lose channel') pick(broker.openChannels, next.choice)?.lose();
        else if (next.kind === 'wait') await pass(next.ms);
        else if (next.how === 'pause' || next.how === 'stop') {
          void consumers[next.how]('jobs');
          void consumers.resume('jobs');
        } else if (next.how !== 'cancel') broker.loseLink(next.how);
        else if (consuming) {
          consuming.consumer?.cancelled();
          consuming.consumer = undefined;
        }
        await pass(0);
      }

      // From here on all goes well, so nothing may stay unsettled on a channel that is open.
      const unsettled = () => broker.openChannels.flatMap((channel) => [...channel.unsettled.values()]);
      for (let round = 0; round < 600 && unsettled().length > 0; round++) {
        for (const end of running.splice(0)) end(['ack']);
        for (const write of broker.unanswered) write.channel.answer(write, false);
        // A failing handler may make a message wait a quarter of an hour for its last attempt.
        await pass(round < 100 ? 250 : 5000);
      }
      expect(unsettled()).toEqual([]);
      await Promise.all([runtime.close(), pass(5000)]);

      expect(broker.violations).toEqual([]);
      expect(new Set(settled.map(({ id }) => id)).size).toBe(settled.length);
      expect(pendingTimers(runtime)).toBe(0);
    }),
    { seed: Number(process.env.PROPERTY_SEED ?? 1), numRuns: Number(process.env.PROPERTY_RUNS ?? 300) },
  );

  expect([...reached].sort()).toEqual(['ack', 'copied', 'late verdict', 'reject', 'requeue']);
});
