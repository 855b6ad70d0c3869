import { Injectable, UseGuards, UseInterceptors } from '@nestjs/common';
import {
  Consumer,
  type ConsumerOptions,
  type MessageContext,
  MessagePayload,
  Outcome,
  RabbitMonitor,
  switchToRabbit,
} from 'nestjs-warren';
import { InboxTransaction, RabbitOutboxModule } from 'nestjs-warren/outbox';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import type pg from 'pg';
import { map } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { TcpProxy } from '../../../scripts/broker/tcp-proxy.js';
import { fromPool, inDialect, openPool, run, testDatabase } from '../../support/database.js';
import { until } from '../../support/index.js';
import { boot } from '../../support/memory-app.js';
import { startTracing } from '../../support/telemetry.js';
import { TestClock } from '../../support/test-clock.js';

const EIGHT = [1, 2, 3, 4, 5, 6, 7, 8];
const OPTIONS = {
  queue: 'jobs',
  inbox: true,
  batch: { size: 8, waitMs: 600_000 },
  concurrency: 1,
  retry: { maxAttempts: 1 },
};

const insertion = (ns: number[]) => `INSERT INTO ledger (n) VALUES (${ns.join('), (')})`;
const insert = ({ transaction }: MessageContext, ns: number[]) => run(transaction, insertion(ns));

/** The ledger refuses negative numbers. */
async function start({
  providers = [],
  modules = [],
  url,
  clock,
  delays = 'frozen',
}: { providers?: any[]; modules?: any[]; url?: string; clock?: TestClock; delays?: 'frozen' | 'real' } = {}) {
  const db = await testDatabase();
  await db.rows('CREATE TABLE ledger (n int CHECK (n >= 0), place serial)');
  const imports = [
    RabbitOutboxModule.forRoot({ database: fromPool(url ? openPool(url) : db.pool), relay: !clock }),
    ...modules,
  ];
  const booted = await boot({ imports, providers, clock }, { delays, idleTimeoutMs: 60_000 });
  const calls: number[][] = [];
  const post = async (ns: number[]) => {
    for (const n of ns) await booted.publisher.send('jobs', n, { messageId: `m${n}` });
  };
  return {
    ...booted,
    db,
    calls,
    post,
    ledger: async () => (await db.rows('SELECT n FROM ledger ORDER BY place')).map(({ n }) => n),
    parked: () => booted.broker.poisoned().map(({ raw }) => Number(String(raw))),
    send: (ns: number[]) => post(ns).then(() => booted.broker.idle()),
    handle: (work: (ns: number[], contexts: MessageContext[]) => unknown, options: ConsumerOptions = {}) =>
      booted.consumers.subscribe({ ...OPTIONS, ...options }, (ns: any, contexts: any) => {
        calls.push([...ns]);
        return work(ns, contexts);
      }),
  };
}

test('one transaction takes a batch, without the duplicates of earlier batches and of its own', async () => {
  const { handle, send, calls, ledger, db, broker } = await start();
  await handle((ns, contexts) => insert(contexts[0]!, ns).then(() => ns.map(() => Outcome.ack())));

  await send([1, 2, 1, 3, 4, 4, 5, 6]);
  await send([7, 1, 2, 8, 3, 4, 5, 6]);
  await send(EIGHT);

  expect(calls).toEqual([EIGHT.slice(0, 6), [7, 8]]);
  expect(await ledger()).toEqual(EIGHT);
  expect(
    await db.rows(`SELECT DISTINCT ${inDialect('xmin::text', 'writer')} FROM warren.inbox`),
  ).toHaveLength(2);
  expect([broker.queued('jobs'), broker.poisoned()]).toEqual([[], []]);
});

test('a batch that fails is halved, ahead of the next batch, until the bad message is parked alone', async () => {
  const { handle, send, calls, ledger, parked, app } = await start();
  await handle((ns, contexts) => insert(contexts[0]!, ns));

  await send([1, 2, -3, 4, 5, 6, 7, 8, ...EIGHT.map((n) => 10 + n)]);

  expect(calls.slice(1, -1)).toEqual([[1, 2, -3, 4], [1, 2], [-3, 4], [-3], [4], [5, 6, 7, 8]]);
  expect(await ledger()).toEqual([1, 2, 4, 5, 6, 7, 8, ...EIGHT.map((n) => 10 + n)]);
  expect(parked()).toEqual([-3]);
  expect(app.logs.lines('warn')).toEqual([expect.stringMatching(/batch of 8 messages: .*constraint/i)]);
});

test('the span of a batch that is split has the error', async () => {
  const { named } = startTracing();
  const { handle, send } = await start({ modules: [RabbitTelemetryModule] });
  await handle((ns) => ns.includes(1) && Promise.reject(new RangeError('no')));

  await send(EIGHT);

  const spans = (await named('process jobs', 7)).map(({ attributes }) =>
    ['messaging.batch.message_count', 'warren.outcome', 'error.type']
      .map((name) => attributes[name])
      .join(' ')
      .trim(),
  );
  expect(spans).toEqual([
    '8 retry RangeError',
    '4 retry RangeError',
    '2 retry RangeError',
    '1 poison RangeError',
    '1 ack',
    '2 ack',
    '4 ack',
  ]);
});

test('what was written for a message that is not acked does not last, and the others run again together', async () => {
  const { handle, send, calls, ledger, parked } = await start();
  await handle(async (ns, contexts) => {
    await insert(contexts[0]!, ns);
    return ns.map(async (n) => (n === 2 ? Outcome.poison() : n === 5 && Promise.reject(new Error('no'))));
  });

  await send(EIGHT);

  expect(calls).toEqual([EIGHT, [1, 3, 4, 6, 7, 8]]);
  expect([await ledger(), parked()]).toEqual([calls[1], [2, 5]]);
});

test('a message that is retried in place does not overtake those that were rolled back with it', async () => {
  const { handle, post, ledger, broker } = await start({ delays: 'real' });
  await handle(
    async (ns, contexts) => {
      await insert(contexts[0]!, ns);
      return ns.map((n, at) => n === 3 && contexts[at]!.attempt === 1 && Outcome.retry({ delayMs: 1 }));
    },
    { retry: { maxAttempts: 2 } },
  );

  await post([...EIGHT, ...EIGHT.map((n) => 10 + n)]);

  await broker.idle();
  expect(await ledger()).toEqual([1, 2, 4, 5, 6, 7, 8, 3, ...EIGHT.map((n) => 10 + n)]);
});

test.each(['before', 'after'])(
  'an interceptor that throws %s the transaction splits the batch too',
  async (when) => {
    @Injectable()
    class Worker {
      @Consumer(OPTIONS)
      @UseInterceptors({
        intercept(context, next) {
          const check = () => {
            if (context.getArgByIndex(0).includes(3)) throw new Error('no');
          };
          if (when === 'before') check();
          return next.handle().pipe(map(check));
        },
      })
      work(ns: number[], contexts: MessageContext[]) {
        return insert(contexts[0]!, ns);
      }
    }
    const { send, ledger, parked, app } = await start({ providers: [Worker] });

    await send(EIGHT);

    expect([await ledger(), parked()]).toEqual([EIGHT.filter((n) => n !== 3 || when === 'after'), [3]]);
    expect(app.logs.lines('warn')).toHaveLength(1);
  },
);

test('a guard that hangs on one message costs the others no attempt', async () => {
  const clock = new TestClock(0);
  let hangs = 0;
  @Injectable()
  class Worker {
    @Consumer({ ...OPTIONS, timeoutMs: 9000 })
    @UseGuards({
      canActivate(context) {
        const { payload, ctx } = switchToRabbit(context);
        if (payload !== 3) return true;
        hangs++;
        return new Promise((resolve) => ctx.signal.addEventListener('abort', () => resolve(true)));
      },
    })
    work(ns: number[], contexts: MessageContext[]) {
      return insert(contexts[0]!, ns);
    }
  }
  const { post, ledger, parked, broker } = await start({ providers: [Worker], clock });
  await post(EIGHT);

  for (const count of [1, 2]) {
    await until(() => hangs === count);
    await clock.advance(9000);
  }

  await broker.idle();
  expect([await ledger(), parked()]).toEqual([[1, 2, 4, 5, 6, 7, 8], [3]]);
});

test('a handler that blames every message after a failed statement parks only the bad one', async () => {
  const { handle, send, ledger, parked } = await start();
  await handle(async (ns, contexts) => {
    const outcomes: unknown[] = [];
    for (const n of ns) outcomes.push(await insert(contexts[0]!, [n]).catch(() => Outcome.poison()));
    return outcomes;
  });

  await send([1, -2, 3, 4, 5, 6, 7, 8]);

  expect([await ledger(), parked()]).toEqual([[1, 3, 4, 5, 6, 7, 8], [-2]]);
});

test('after a timeout each message runs alone', async () => {
  const clock = new TestClock(0);
  const { handle, post, calls, ledger, parked, broker } = await start({ clock });
  let hangs = 0;
  await handle(
    async (ns, contexts) => {
      await insert(contexts[0]!, ns);
      if (!ns.includes(3)) return;
      hangs++;
      await new Promise((resolve) => contexts[0]!.signal.addEventListener('abort', resolve));
    },
    { timeoutMs: 9000 },
  );
  await post(EIGHT);

  for (const count of [1, 2]) {
    await until(() => hangs === count);
    await clock.advance(9000);
  }

  await broker.idle();
  expect(calls).toEqual([EIGHT, ...EIGHT.map((n) => [n])]);
  expect([await ledger(), parked()]).toEqual([[1, 2, 4, 5, 6, 7, 8], [3]]);
});

test('an outage neither splits a batch nor spends an attempt', async () => {
  const proxy = await TcpProxy.start((await testDatabase()).url);
  onTestFinished(() => proxy.close());
  const { handle, post, calls, ledger, parked, app } = await start({ url: proxy.url });
  await handle((ns, contexts) => {
    if (calls.length === 1) proxy.refuse();
    return insert(contexts[0]!, ns);
  });
  await post(EIGHT);
  await until(() => app.get(RabbitMonitor).status().consumers[0]?.state === 'down');

  await proxy.resume();

  await expect.poll(ledger).toEqual(EIGHT);
  expect([calls, parked()]).toEqual([[EIGHT, EIGHT], []]);
});

test('a message without an id is parked, and its batch goes on', async () => {
  const { handle, send, calls, parked } = await start();
  const id = (n: number) => (n === 4 ? BigInt(n / 3).toString() : n === 2 ? '' : String(n));
  await handle(() => undefined, { inbox: { id } });

  await send(EIGHT);

  expect([calls, parked()]).toEqual([[[1, 3, 5, 6, 7, 8]], [2, 4]]);
});

test('follow-ups have the same ids only when the same batch runs again', async () => {
  const { handle, send, db, publisher, consumers } = await start();
  const ids: unknown[] = [];
  await consumers.subscribe({ queue: 'next' }, (_, ctx) => void ids.push(ctx.messageId));
  await handle(() => Promise.all(['tick', 'tick'].map((body) => publisher.send('next', body))));

  for (const ns of [EIGHT, EIGHT, [...EIGHT.slice(0, 7), 9]]) {
    await send(ns);
    await db.rows('DELETE FROM warren.inbox');
  }

  expect(ids.slice(2, 4)).toEqual(ids.slice(0, 2));
  expect([ids.length, new Set(ids).size]).toEqual([6, 4]);
});

test('a decorated method gets one transaction, and lists without what a guard or the inbox has left out', async () => {
  const seen: number[][] = [];
  @Injectable()
  class Worker {
    @Consumer(OPTIONS)
    @UseGuards({ canActivate: (context) => switchToRabbit(context).payload !== 2 })
    @UseInterceptors({ intercept: (_, next) => next.handle().pipe(map(() => 'done')) })
    async work(
      @InboxTransaction() tx: pg.PoolClient,
      @MessagePayload({ transform: (n: number) => 10 * n }) ns: number[],
    ) {
      seen.push(ns);
      await tx.query(insertion(ns));
    }
  }
  const { send, ledger, parked } = await start({ providers: [Worker] });

  await send([1, 2, 1, 3, 4, 5, -6, 7]);

  expect(seen[0]).toEqual([10, 30, 40, 50, -60, 70]);
  expect([await ledger(), parked()]).toEqual([
    [10, 30, 40, 50, 70],
    [2, -6],
  ]);
});
