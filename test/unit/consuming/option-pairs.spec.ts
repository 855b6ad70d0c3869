import { PGlite } from '@electric-sql/pglite';
import { Injectable } from '@nestjs/common';
import { Consumer, type ConsumerOptions, type MessageContext, Outcome } from 'nestjs-warren';
import { defineLimit, fromPGlite, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { TestBroker } from 'nestjs-warren/testing';
import { beforeAll, expect, test } from 'vitest';
import { z } from 'zod';
import { rulesOf } from '../../../lib/consuming/handlers/stage-options.js';
import { STAGES } from '../../../lib/consuming/stages/stages.js';
import { boot } from '../../support/memory-app.js';

interface Job {
  id: number;
  key: string;
}

const orderBy = (job: Job) => job.key;

/** Each entry sets one option, and another only where the first means nothing without it. */
const OPTIONS: Record<string, ConsumerOptions> = {
  limit: { limit: defineLimit('pairs', { max: 150, perMs: 1000, concurrency: 40 }) },
  inbox: { inbox: true },
  orderBy: { orderBy },
  orderScope: { orderBy, orderScope: 'instance' },
  abandonAfterMs: { orderBy, abandonAfterMs: 60_000 },
  fairBy: { fairBy: orderBy },
  batch: { batch: { size: 3, waitMs: 500 } },
  rateLimit: { rateLimit: { max: 2, perMs: 1000 } },
  circuitBreaker: { circuitBreaker: { failures: 2, cooldownMs: 1000, maxProbes: 3 } },
  concurrency: { concurrency: 1 },
  prefetch: { prefetch: 4 },
  timeoutMs: { timeoutMs: 0 },
  retry: { retry: { maxAttempts: 3, delaysMs: [0, 200] } },
  onError: { onError: 'retry' },
  onTimeout: { onTimeout: 'poison' },
  onMalformed: { onMalformed: () => Outcome.poison('unreadable') },
  poison: { poison: { queue: 'parked' } },
  republishExchange: { republishExchange: 'copies' },
  deadLetter: { deadLetter: true },
  payload: { payload: z.object({ id: z.number(), key: z.string() }).refine(async () => true) },
  contentType: { contentType: 'application/json' },
  queueOptions: { queueOptions: { type: 'classic' } },
  offset: { offset: 'first' },
  exclusive: { queueOptions: { type: 'classic' }, exclusive: true },
  priority: { priority: 5 },
  consumerTag: { consumerTag: 'tagged' },
  autoStart: { autoStart: false },
  declare: { declare: 'assert' },
  bindings: { bindings: [{ exchange: 'shop', routingKeys: ['job'] }] },
  dialect: { dialect: 'nest', pattern: 'job' },
};

const REFUSED: Record<string, RegExp> = {
  'orderBy+batch': /batch and orderBy|orderBy and batch/,
  'orderScope+batch': /batch and orderBy|orderBy and batch/,
  'abandonAfterMs+batch': /batch and orderBy|orderBy and batch/,
  'orderBy+fairBy': /fairBy.*cannot go with orderBy/,
  'orderScope+fairBy': /fairBy.*cannot go with orderBy/,
  'abandonAfterMs+fairBy': /fairBy.*cannot go with orderBy/,
  'fairBy+batch': /fairBy.*cannot go with batch/,
  'fairBy+offset': /a stream queue does not take/,
  'queueOptions+offset': /offset is for stream queues/,
  'offset+exclusive': /offset is for stream queues/,
  'offset+priority': /priority.*stream/,
};

const JOBS: Job[] = [1, 2, 3, 4, 5, 6].map((id) => ({ id, key: id % 2 ? 'odd' : 'even' }));
const [FAILS_ONCE, FAILS_ALWAYS] = [1, 4];

let db: PGlite;
beforeAll(async () => {
  db = await PGlite.create();
  return () => db.close();
});

const outboxFor = (name: string) =>
  name === 'inbox' || name === 'limit'
    ? [RabbitOutboxModule.forRoot({ database: fromPGlite(db), owner: 'pairs' })]
    : [];

/** A handler that records what it sees, and fails for two of the jobs. */
class Worker {
  readonly done: Job[] = [];
  readonly callSizes: number[] = [];
  mostAtOnce = 0;
  private running = 0;

  constructor(private readonly options: ConsumerOptions) {}

  readonly handle = async (given: Job | Job[], ctx: MessageContext | MessageContext[]) => {
    const [jobs, contexts] = [[given].flat(), [ctx].flat()];
    this.callSizes.push(jobs.length);
    this.mostAtOnce = Math.max(this.mostAtOnce, ++this.running);
    await new Promise(setImmediate);
    this.running--;
    const fails = (job: Job, at: number) =>
      job.id === FAILS_ALWAYS || (job.id === FAILS_ONCE && contexts[at]!.attempt === 1);
    // The inbox rolls back all of a batch in which a job fails.
    const lasts = !this.options.inbox || !jobs.some(fails);
    const results = jobs.map(async (job, at) => {
      if (fails(job, at)) throw new Error('no');
      if (lasts) this.done.push(job);
    });
    return this.options.batch ? results : results[0];
  };
}

const ids = (jobs: Job[]) => jobs.map(({ id }) => id);
const names = Object.keys(OPTIONS);

test('every option of a stage is among those that are paired', () => {
  expect(names).toEqual(expect.arrayContaining(rulesOf(STAGES).map(([name]) => name)));
});

test.each(names.slice(0, -1))(
  '%s works on two instances with each other option, or is refused',
  async (first) => {
    const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 60_000 });
    const instances = [
      await boot({ imports: outboxFor(first) }, broker),
      await boot({ imports: outboxFor(first) }, broker),
    ];
    const pairs = [];
    for (const second of names.slice(names.indexOf(first) + 1)) {
      const queue = `${first}+${second}`;
      if (queue in REFUSED) continue;
      const options = { queue, name: queue, ...OPTIONS[first], ...OPTIONS[second] };
      // An exclusive consumer allows no second one, and each reader of a stream would get every job.
      const users = instances.slice(0, options.exclusive || options.offset ? 1 : 2);
      const workers = users.map(() => new Worker(options));
      for (const [at, { consumers }] of users.entries())
        await consumers.subscribe(options, workers[at]!.handle);
      const target = options.dialect ? { queue, dialect: options.dialect, pattern: 'job' } : queue;
      for (const job of JOBS) await users[0]!.publisher.send(target, job);
      pairs.push({ queue, options, users, workers });
    }

    await broker.idle();
    for (const { queue, options, users, workers } of pairs) {
      const mostCalls = options.autoStart === false ? 0 : (options.rateLimit?.max ?? Infinity);
      for (const { callSizes } of workers)
        expect.soft(callSizes.length, queue).toBeLessThanOrEqual(mostCalls);
      if (options.autoStart === false) for (const { consumers } of users) await consumers.resume(queue);
    }
    await broker.skipDelays();

    for (const { queue, options, workers } of pairs) {
      const done = workers.flatMap((worker) => worker.done);
      const parked = broker.poisoned().filter((message) => message.queue === queue);
      expect
        .soft(
          ids(done).sort((a, b) => a - b),
          queue,
        )
        .toEqual([1, 2, 3, 5, 6]);
      expect
        .soft(
          parked.map(({ raw }) => String(raw)),
          queue,
        )
        .toEqual([expect.stringContaining(`"id":${FAILS_ALWAYS}`)]);
      const mostAtOnce = Math.min(
        options.concurrency ?? 10,
        options.prefetch ?? 10,
        options.orderBy ? 2 : 10,
      );
      for (const worker of workers) {
        expect.soft(worker.mostAtOnce, queue).toBeLessThanOrEqual(mostAtOnce);
        expect.soft(Math.max(...worker.callSizes), queue).toBeLessThanOrEqual(options.batch?.size ?? 1);
      }
      if (options.batch)
        expect
          .soft(
            workers.flatMap(({ callSizes }) => callSizes),
            queue,
          )
          .toContain(3);
      if (!options.orderBy) continue;
      if (!options.orderScope)
        expect
          .soft(
            workers.filter((worker) => worker.done.length > 0),
            queue,
          )
          .toHaveLength(1);
      for (const worker of workers)
        for (const key of ['odd', 'even']) {
          const order = ids(worker.done.filter((job) => job.key === key));
          expect.soft(order, queue).toEqual(order.toSorted((a, b) => a - b));
        }
    }
  },
);

test.each(Object.entries(REFUSED))('%s fails the boot with the reason', async (pair, reason) => {
  const [first, second] = pair.split('+') as [string, string];
  @Injectable()
  class Jobs {
    @Consumer({ queue: 'jobs', ...OPTIONS[first], ...OPTIONS[second] })
    run() {}
  }

  const error = await boot({ imports: outboxFor(first), providers: [Jobs] }).catch((caught) => caught);

  expect(error).toMatchObject({ code: 'CONFIG', message: expect.stringMatching(reason) });
  expect(error.message).toContain('Jobs.run');
});

test("the module's default priority does not reach a stream, which would refuse it", async () => {
  const { broker, consumers } = await boot({ options: { consumers: { priority: 5 } } });
  const read: unknown[] = [];
  await consumers.subscribe({ queue: 'log', offset: 'first' }, (entry) => void read.push(entry));

  await broker.deliver('log', 'entry');

  expect(read).toEqual(['entry']);
});
