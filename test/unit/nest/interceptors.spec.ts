import { AsyncLocalStorage } from 'node:async_hooks';
import {
  type CallHandler,
  type ExecutionContext,
  ParseIntPipe,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { Consumer, MessageContext, MessageHeader, Outcome, RpcHandler, switchToRabbit } from 'nestjs-warren';
import {
  catchError,
  firstValueFrom,
  ignoreElements,
  lastValueFrom,
  map,
  type Observable,
  of,
  type OperatorFunction,
  retry,
  Subject,
  take,
  timeout,
  toArray,
} from 'rxjs';
import { describe, expect, test } from 'vitest';
import { boot, payloads } from '../../support/memory-app.js';
import { TestClock } from '../../support/test-clock.js';
import { until } from '../../support/until.js';

const piping = (operator: OperatorFunction<any, any>) => ({
  intercept: (_: ExecutionContext, next: CallHandler) => next.handle().pipe(operator),
});
const wrapping = piping(map((data) => ({ data })));
const all = (values: Observable<unknown>) => lastValueFrom(values.pipe(toArray()));

describe('outcomes', () => {
  test('no interceptor turns an outcome into an ack by wrapping, dropping or catching it', async () => {
    const options = (queue: string) => ({ queue, poison: { queue: 'parked' } });
    class Jobs {
      @Consumer(options('wrapped'))
      @UseInterceptors(wrapping, wrapping)
      wrapped() {
        return Outcome.poison('wrapped');
      }

      @Consumer(options('dropped'))
      @UseInterceptors(piping(ignoreElements()))
      async dropped() {
        return Outcome.poison('dropped');
      }

      @Consumer(options('caught'))
      @UseInterceptors(piping(catchError(() => of('fine'))))
      caught() {
        throw Outcome.poison('caught');
      }

      @Consumer(options('inner'))
      @UseInterceptors(wrapping, piping(catchError(() => of(Outcome.poison('inner')))))
      inner() {
        throw new Error('no');
      }

      @Consumer(options('swapped'))
      @UseInterceptors(piping(map(() => Outcome.poison('swapped'))))
      swapped() {
        return Outcome.ack();
      }
    }
    const { broker } = await boot({ providers: [Jobs] });
    const queues = ['caught', 'dropped', 'inner', 'swapped', 'wrapped'];

    for (const queue of queues) await broker.deliver(queue, {});

    const parked = broker.queued('parked');
    expect(parked.map(({ headers }) => String(headers['X-Poison-Error'])).sort()).toEqual(queues);
  });

  test('a handler that ignores its timeout keeps its ordering key behind an interceptor', async () => {
    const steps: string[] = [];
    const release = new Subject<void>();
    class Jobs {
      @Consumer({ queue: 'jobs', orderBy: () => 'one', timeoutMs: 300, onTimeout: 'poison' })
      @UseInterceptors(wrapping)
      async run(name: string) {
        if (name === 'slow') await firstValueFrom(release);
        steps.push(name);
      }
    }
    const clock = new TestClock(0);
    const { broker, publisher } = await boot({ providers: [Jobs], clock });

    for (const name of ['slow', 'next']) await publisher.send('jobs', name);
    await until(() => release.observed);
    await clock.advance(600);
    await until(() => broker.queued('jobs.poison').length === 1);
    release.next();

    await expect.poll(() => steps).toEqual(['slow', 'next']);
  });
});

describe('results', () => {
  test('an interceptor can answer alone, retry, time out, and lend its async context', async () => {
    const storage = new AsyncLocalStorage<string>();
    let runs = 0;
    class Handlers {
      @RpcHandler({ queue: 'cached' })
      @UseInterceptors({ intercept: async () => of('cached') })
      cached() {
        return 'fresh';
      }

      @RpcHandler({ queue: 'flaky' })
      @UseInterceptors(piping(retry(2)))
      flaky() {
        if (++runs < 3) throw new Error('not yet');
        return runs;
      }

      @RpcHandler({ queue: 'stuck' })
      @UseInterceptors(piping(timeout({ first: 20, with: () => of('too slow') })))
      stuck() {
        return new Promise(() => {});
      }

      @RpcHandler({ queue: 'stored' })
      @UseInterceptors({
        intercept: (_: unknown, next: CallHandler) => storage.run('lent', () => next.handle()),
      })
      stored() {
        return storage.getStore();
      }
    }
    const { rpc } = await boot({ providers: [Handlers] });

    const replies = ['cached', 'flaky', 'stuck', 'stored'].map((queue) => rpc.call(queue, {}));
    expect(await Promise.all(replies)).toEqual(['cached', 3, 'too slow', 'lent']);
  });

  test('observables and async iterables stream through an interceptor, value by value', async () => {
    const live = new Subject<number>();
    @UseInterceptors(wrapping)
    class Handlers {
      @RpcHandler({ queue: 'live' })
      live() {
        return live;
      }

      @RpcHandler({ queue: 'pages' })
      async *pages(fails: unknown) {
        yield* [1, 2];
        if (fails) throw new Error('broke');
      }
    }
    const { rpc } = await boot({ providers: [Handlers] });

    const first = firstValueFrom(rpc.stream('live', {}));
    await until(() => live.observed);
    live.next(1);
    expect(await first).toEqual({ data: 1 });
    live.complete();

    expect(await all(rpc.stream('pages', false))).toEqual([{ data: 1 }, { data: 2 }]);
    expect(await rpc.call('pages', false)).toEqual({ data: 2 });
    const broken = rpc.stream('pages', true).pipe(catchError((error) => of(error.remote.code)));
    expect(await all(broken)).toEqual([{ data: 1 }, { data: 2 }, 'INTERNAL']);
  });

  test('an endless iterable is pulled as its replies go out, and closed at the timeout', async () => {
    let isClosed = false;
    class Handlers {
      @RpcHandler({ queue: 'count', timeoutMs: 1000 })
      @UseInterceptors(wrapping)
      async *count() {
        try {
          for (let next = 0; ; next++) yield next;
        } finally {
          isClosed = true;
        }
      }
    }
    const clock = new TestClock(0);
    const { broker, publisher } = await boot({ providers: [Handlers], clock });
    broker.declare({ queues: [{ name: 'replies' }] });

    await publisher.send('count', {}, { replyTo: 'replies', headers: { 'X-Rpc-Stream': true } });

    await until(() => broker.queued('replies').length >= 2);
    expect(payloads(broker.queued('replies').slice(0, 2))).toEqual([{ data: 0 }, { data: 1 }]);
    expect(isClosed).toBe(false);
    await clock.advance(2000);
    await until(() => isClosed);
  });

  test('an interceptor that takes a few values closes the iterable', async () => {
    let isClosed = false;
    class Handlers {
      @RpcHandler({ queue: 'count' })
      @UseInterceptors(piping(take(2)))
      async *count() {
        try {
          for (let next = 0; ; next++) yield next;
        } finally {
          isClosed = true;
        }
      }
    }
    const { rpc } = await boot({ providers: [Handlers] });

    expect(await all(rpc.stream('count', {}))).toEqual([0, 1]);
    expect(isClosed).toBe(true);
  });
});

describe('batches', () => {
  const batch = { size: 4, waitMs: 60_000 };
  const notBanned = {
    canActivate: (context: ExecutionContext) => switchToRabbit(context).payload !== 'banned',
  };

  async function verdicts(provider: new () => object, parkedCount: number) {
    const { app, broker } = await boot({ providers: [provider] });
    for (const [name, page] of Object.entries({ a: '1', banned: '2', b: '3', unpaged: 'x' }))
      await broker.deliver('rows', name, { headers: { page } });
    await app.close();
    const parked = broker.queued('rows.poison');
    expect([broker.queued('rows').length, parked.length]).toEqual([0, parkedCount]);
    return Object.fromEntries(parked.map(({ payload, headers }) => [payload, headers['X-Poison-Reason']]));
  }

  test('guards and pipes judge each message, and interceptors see the rest as one batch', async () => {
    const seen: unknown[] = [];
    const watching = {
      intercept: (context: ExecutionContext, next: CallHandler) => {
        seen.push(switchToRabbit(context).batch?.payloads);
        return next.handle();
      },
    };
    class Rows {
      @Consumer({ queue: 'rows', batch })
      @UseGuards(notBanned)
      @UseInterceptors(watching, wrapping)
      save(rows: string[], contexts: MessageContext[], @MessageHeader('page', ParseIntPipe) pages: number[]) {
        seen.push([rows, contexts.map(({ headers }) => headers.page), pages]);
        return [Outcome.ack(), Outcome.poison()];
      }
    }

    expect(await verdicts(Rows, 3)).toEqual({ banned: 'denied', unpaged: 'invalid', b: 'handler' });
    const rows = ['a', 'b'];
    expect(seen).toEqual([rows, [rows, ['1', '3'], [1, 3]]]);
  });

  test('a failed batch goes to the filter, and its denied message stays denied', async () => {
    class Rows {
      @Consumer({ queue: 'rows', batch })
      @UseGuards(notBanned)
      @UseFilters({ catch: () => Outcome.ack() })
      save() {
        throw new Error('no');
      }
    }

    expect(await verdicts(Rows, 1)).toEqual({ banned: 'denied' });
  });

  test('a list of outcomes of the wrong length fails the messages that the handler got', async () => {
    class Rows {
      @Consumer({ queue: 'rows', batch, retry: { maxAttempts: 1 } })
      @UseGuards(notBanned)
      save() {
        return Array.from({ length: 4 }, () => Outcome.ack());
      }
    }

    const spent = 'attempts-exhausted';
    expect(await verdicts(Rows, 4)).toEqual({ a: spent, b: spent, unpaged: spent, banned: 'denied' });
  });
});
