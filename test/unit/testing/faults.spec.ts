import { Injectable } from '@nestjs/common';
import { Consumer, defineQueue, defineRpc, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { type FaultOptions, TestBroker } from 'nestjs-warren/testing';
import { describe, expect, test, vi } from 'vitest';
import { boot, fail, payloads } from '../../support/memory-app.js';

const NONE = { duplicates: 0, reorder: 0, connectionLoss: 0 };
const ALWAYS = { duplicates: 1, reorder: 1, connectionLoss: 1 };
const HEAVY = { duplicates: 0.4, reorder: 0.4, connectionLoss: 0.3 };
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index);
const firsts = <T>(values: T[]) => [...new Set(values)];

const Jobs = defineQueue<number>('jobs');
const Results = defineQueue<number>('results');
const Double = defineRpc<number, number>('double');
const Negate = defineRpc<number, number>('negate');

/** Each job makes two calls and a publish, and every third one fails at its first attempt. */
@Injectable()
class Worker {
  constructor(
    private readonly publisher: Publisher,
    private readonly rpc: RpcClient,
  ) {}

  @Consumer(Jobs, { concurrency: 3 })
  async work(job: number, { attempt }: { attempt: number }) {
    if (job % 3 === 0 && attempt === 1) throw new Error('not yet');
    await this.publisher.send(Results, await this.rpc.call(Negate, await this.rpc.call(Double, job)));
  }

  @Consumer(Results)
  collect() {}

  @RpcHandler(Double)
  double(value: number) {
    return value * 2;
  }
}

async function runJobs(options: FaultOptions) {
  const { broker } = await boot({ providers: [Worker] });
  await boot({ providers: [Worker] }, broker);
  await broker.stubRpc(Negate, (value) => -value);
  const faults = broker.injectFaults(options);
  await Promise.all(upTo(8).map((job) => broker.deliver(Jobs, job + 1)));
  await broker.skipDelays();
  const attempts = broker.handled().map(({ queue, payload, outcome }) => `${queue} ${payload} ${outcome}`);
  return { broker, log: faults.log, attempts };
}

describe('duplicates', () => {
  test('a delivered or published message comes twice, as new and with one id', async () => {
    const { broker, consumers, publisher } = await boot();
    const seen: unknown[] = [];
    await consumers.subscribe({ queue: 'q' }, (_, ctx) => void seen.push([ctx.messageId, ctx.redelivered]));
    const faults = broker.injectFaults({ seed: 1, ...NONE, duplicates: 1 });

    expect(await broker.deliver('q', 1, { messageId: 'a' })).toHaveLength(2);
    await publisher.send('q', 2, { messageId: 'b' });
    await broker.idle();

    expect(seen).toEqual(['a', 'a', 'b', 'b'].map((id) => [id, false]));
    expect(broker.published()).toHaveLength(1);
    expect(faults.log).toEqual([1, 2].map((n) => `duplicates: publish ${n} to queue "q" is stored twice`));
  });

  test('calls and retries are not doubled', async () => {
    const { broker, consumers, rpc } = await boot({ providers: [Worker] });
    await consumers.subscribe({ queue: 'q', retry: { maxAttempts: 3 } }, fail);
    broker.injectFaults({ seed: 1, ...NONE, duplicates: 1 });

    expect(await rpc.call(Double, 2)).toBe(4);
    await broker.deliver('q', 1);
    await broker.skipDelays();

    expect(broker.handled(Double)).toHaveLength(1);
    expect(broker.handled('q').map(({ attempt }) => attempt)).toEqual([1, 1, 2, 2, 3, 3]);
  });
});

describe('reorder', () => {
  test('queues pass each other, even past a slow handler, and each keeps its own order', async () => {
    const { broker, consumers, publisher } = await boot();
    await consumers.subscribe({ queue: 'fast' }, () => {});
    await consumers.subscribe(
      { queue: 'slow', concurrency: 1 },
      () => new Promise<void>((end) => setTimeout(end, 3)),
    );
    const winners = new Set<string>();

    for (const seed of upTo(12)) {
      broker.clear();
      broker.injectFaults({ seed, ...NONE, reorder: 0.5 });
      await Promise.all(upTo(3).flatMap((n) => [publisher.send('fast', n), publisher.send('slow', n)]));
      await broker.idle();
      winners.add(broker.handled()[0]!.queue);
      for (const queue of ['fast', 'slow']) expect(payloads(broker.handled(queue))).toEqual([0, 1, 2]);
    }

    expect(winners).toEqual(new Set(['fast', 'slow']));
  });

  test('only delivers that are under way together change places', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe({ queue: 'q' }, () => {});
    broker.injectFaults({ seed: 1, ...NONE, reorder: 1 });

    for (const n of upTo(6)) await broker.deliver('q', n);
    const attempts = await Promise.all(upTo(6).map((n) => broker.deliver('q', n)));

    const order = payloads(broker.handled());
    expect(order.slice(0, 6)).toEqual(upTo(6));
    expect(order.slice(6)).not.toEqual(upTo(6));
    expect(attempts.map(payloads)).toEqual(upTo(6).map((n) => [n]));
  });

  test('a late message arrives without idle, for a handler that waits for it, and at stop', async () => {
    const { broker, consumers, publisher } = await boot();
    let arrived = () => {};
    await consumers.subscribe({ queue: 'answers' }, () => arrived());
    await consumers.subscribe({ queue: 'q' }, async () => {
      await Promise.all([new Promise<void>((end) => (arrived = end)), publisher.send('answers', 1)]);
    });
    const faults = broker.injectFaults({ seed: 1, ...NONE, reorder: 1 });

    await publisher.send('q', 1);
    await expect.poll(() => broker.handled('q')).toMatchObject([{ outcome: 'ack' }]);
    await publisher.send('answers', 2);
    faults.stop();
    await broker.deliver('answers', 3);

    expect(payloads(broker.handled('answers'))).toEqual([1, 2, 3]);
    expect(faults.log).toHaveLength(3);
  });
});

describe('connectionLoss', () => {
  test('a running handler is aborted, or a finished one loses its ack, and the message is redelivered', async () => {
    const { broker, consumers } = await boot();
    const redelivered: boolean[] = [];
    await consumers.subscribe({ queue: 'q' }, async (_, ctx) => {
      redelivered.push(ctx.redelivered);
      for (const _ of upTo(3)) await new Promise(setImmediate);
    });
    broker.injectFaults({ seed: 1, ...NONE, connectionLoss: 1 });

    const stories: string[] = [];
    for (const n of upTo(8))
      stories.push((await broker.deliver('q', n)).map(({ outcome }) => outcome).join());

    expect(new Set(stories)).toEqual(new Set(['lost,ack', 'ack,ack']));
    expect(redelivered).toEqual(upTo(8).flatMap(() => [false, true]));
  });

  test.each(['quorum', 'classic', 'stream'] as const)(
    'a %s queue drains when every fault is certain',
    async (type) => {
      const { broker, consumers, publisher } = await boot();
      await consumers.subscribe({ queue: 'q', queueOptions: { type } }, () => {});
      const faults = broker.injectFaults({ seed: 1, ...ALWAYS });

      await Promise.all(upTo(30).map((n) => publisher.send('q', n)));
      await broker.skipDelays();

      expect(new Set(payloads(broker.handled()))).toEqual(new Set(upTo(30)));
      expect(broker.poisoned()).toEqual([]);
      expect(faults.log).toContainEqual(expect.stringMatching(/^connectionLoss/));
    },
  );

  test('an outage lasts until reconnect', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe({ queue: 'q' }, () => {});
    broker.injectFaults({ seed: 1, ...ALWAYS });

    await broker.disconnect();
    expect(await broker.deliver('q', 1)).toEqual([]);
    await broker.reconnect();

    expect(firsts(payloads(broker.handled()))).toEqual([1]);
  });
});

describe('two apps under all faults', () => {
  test.each(upTo(6))(
    'finish every job with its calls and retries, the same way for seed %i',
    async (seed) => {
      const [first, second] = [await runJobs({ seed, ...HEAVY }), await runJobs({ seed, ...HEAVY })];

      expect(new Set(payloads(first.broker.handled(Results)))).toEqual(
        new Set(upTo(8).map((n) => -2 * (n + 1))),
      );
      expect(first.broker.poisoned()).toEqual([]);
      expect(first.log.length).toBeGreaterThan(3);
      expect([second.log, second.attempts]).toEqual([first.log, first.attempts]);
    },
  );

  test('run differently for another seed, and as without faults when every chance is 0', async () => {
    const [one, two, none] = [
      await runJobs({ seed: 1 }),
      await runJobs({ seed: 2 }),
      await runJobs({ seed: 1, ...NONE }),
    ];

    expect(one.attempts).not.toEqual(two.attempts);
    expect(none.log).toEqual([]);
    expect(none.broker.handled(Results)).toHaveLength(8);
  });

  test.each(upTo(10))('first handle the messages of each key in order, with seed %i', async (seed) => {
    const { broker, consumers, publisher } = await boot();
    const options = { queue: 'q', orderBy: (n: any) => String(n % 2), concurrency: 2 };
    const seen: number[] = [];
    for (const each of [consumers, (await boot({}, broker)).consumers])
      await each.subscribe(options, (n: any) => void seen.push(n));

    await broker.injectFaults({ seed, ...HEAVY }).run(async () => {
      for (const n of upTo(20)) await publisher.send('q', n);
      await broker.skipDelays();
      for (const key of [0, 1])
        expect(firsts(seen).filter((n) => n % 2 === key)).toEqual(upTo(10).map((n) => 2 * n + key));
    });
  });
});

describe('the seed', () => {
  test('is added to a failed expect with the faults, once, and the diff stays', async () => {
    const { broker, consumers } = await boot();
    await consumers.subscribe({ queue: 'q' }, () => {});
    const faults = broker.injectFaults({ seed: 7, ...NONE, duplicates: 1 });

    const check = async () => expect((await broker.deliver('q', 1)).length).toBe(1);
    const error: any = await faults.run(() => faults.run(check)).catch((thrown: unknown) => thrown);

    const report =
      '\n\nWith injectFaults({ seed: 7 }):\n  - duplicates: publish 1 to queue "q" is stored twice';
    expect(error).toMatchObject({ actual: 2, expected: 1, stack: expect.stringContaining(report) });
    expect(error.message).toBe(`expected 2 to be 1 // Object.is equality${report}`);
    expect(await faults.run(() => 5)).toBe(5);
  });

  test.each([['text'], [undefined], [Object.freeze(new Error('frozen'))]])(
    'is named when a test throws %s',
    async (thrown) => {
      const failure = new TestBroker().injectFaults({ seed: 7 }).run(() => Promise.reject(thrown));

      await expect(failure).rejects.toMatchObject({
        message: expect.stringContaining('seed: 7'),
        cause: thrown,
      });
    },
  );

  test("is in the kit's own errors, with the last faults of a long run", async () => {
    const { broker, consumers } = await boot({}, { idleTimeoutMs: 50 });
    let finish = () => {};
    const finished = new Promise<void>((end) => (finish = end));
    await consumers.subscribe({ queue: 'q' }, () => finished);
    broker.injectFaults({ seed: 7, ...NONE, duplicates: 1 });

    await Promise.allSettled(upTo(21).map((n) => broker.deliver('q', n)));

    await expect(broker.idle()).rejects.toThrow(
      /is still running\n\n.*seed: 7.*\n.*\(1 earlier faults\)\n.*publish 2 /,
    );
    await expect(broker.deliver('none', 1)).rejects.toThrow('seed: 7');
    finish();
  });

  test('is printed when the kit has chosen it', () => {
    const print = vi.spyOn(console, 'info').mockImplementation(() => {});
    const broker = new TestBroker();

    broker.injectFaults({ seed: 0 });
    const { seed } = broker.injectFaults();

    expect(print.mock.calls).toEqual([[`To repeat this run, use injectFaults({ seed: ${seed} })`]]);
  });
});

test.each([
  [{ duplicates: 20 }, 'injectFaults: duplicates must be a probability from 0 to 1'],
  [{ reorder: true }, 'reorder must be a probability'],
  [{ connectionLoss: NaN }, 'connectionLoss must be a probability'],
  [{ seed: 0.5 }, 'seed must be a whole number'],
  [{ duplicate: 1 }, 'did you mean duplicates?'],
  [42, 'options must be an object'],
])('%o is refused, and the earlier faults stay', async (options, problem) => {
  const { broker, consumers } = await boot();
  await consumers.subscribe({ queue: 'q' }, () => {});
  broker.on('other').injectFaults({ seed: 1, ...NONE, duplicates: 1 });

  expect(() => broker.injectFaults(options as FaultOptions)).toThrow(problem);
  expect(await broker.deliver('q', 1)).toHaveLength(2);
});
