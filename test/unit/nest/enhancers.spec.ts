import {
  type ArgumentsHost,
  type CallHandler,
  Catch,
  createParamDecorator,
  type ExecutionContext,
  Injectable,
  NotFoundException,
  ParseIntPipe,
  SetMetadata,
  UnauthorizedException,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { Payload } from '@nestjs/microservices';
import { IsInt } from 'class-validator';
import {
  Consumer,
  MessageContext,
  MessageCtx,
  MessageHeader,
  MessagePayload,
  Outcome,
  RpcError,
  RpcHandler,
  switchToRabbit,
} from 'nestjs-warren';
import { EMPTY, of, tap, throwError } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { TestClock } from '../../support/test-clock.js';
import { until } from '../../support/until.js';

const once = { retry: { maxAttempts: 1 } };
const filter = (handle: (error: any, host: ArgumentsHost) => unknown) => UseFilters({ catch: handle });
const guard = (canActivate: (context: ExecutionContext) => any) => UseGuards({ canActivate });

class Order {
  @IsInt() total!: number;
}

test('enhancers run in the order of Nest, those of the class before those of the method', async () => {
  const steps: string[] = [];
  const enhancers = (level: string) => ({
    canActivate: () => steps.push(`${level} guard`) > 0,
    transform: (value: unknown) => (steps.push(`${level} pipe`), value),
    intercept: (_: unknown, next: CallHandler) => {
      steps.push(`${level} before`);
      return next.handle().pipe(tap({ error: () => steps.push(`${level} after`) }));
    },
    catch: () => (steps.push(`${level} filter`), 'recovered'),
  });
  const [outer, inner] = [enhancers('class'), enhancers('method')];

  @UseGuards(outer)
  @UsePipes(outer)
  @UseInterceptors(outer)
  @UseFilters(outer)
  class Handlers {
    @UseGuards(inner)
    @UsePipes(inner)
    @RpcHandler({ queue: 'ask' })
    @UseInterceptors(inner)
    @UseFilters(inner)
    ask(@MessagePayload(enhancers('parameter')) _payload: unknown) {
      steps.push('handler');
      throw new Error('no');
    }
  }
  const { rpc } = await boot({ providers: [Handlers] });

  expect(await rpc.call('ask', {})).toBe('recovered');
  expect(steps.join(', ')).toBe(
    'class guard, method guard, class before, method before, class pipe, method pipe, parameter pipe, ' +
      'handler, method after, class after, method filter',
  );
});

describe('guards', () => {
  test('an injected guard reads the metadata of the handler and the message', async () => {
    const seen: unknown[] = [];
    @Injectable()
    class RoleGuard {
      constructor(private readonly reflector: Reflector) {}
      canActivate(context: ExecutionContext) {
        const { payload, ctx } = switchToRabbit<Order>(context);
        const names = [context.getClass().name, context.getHandler().name];
        seen.push([context.getType(), ...names, payload.total, context.switchToRpc().getData().total]);
        return of(ctx.headers.role === this.reflector.get('role', context.getHandler()));
      }
    }
    @UseGuards(RoleGuard)
    class Refunds {
      @SetMetadata('role', 'admin')
      @RpcHandler({ queue: 'refund' })
      refund(order: Order) {
        return order.total;
      }
    }
    const { rpc } = await boot({ providers: [Refunds] });

    expect(await rpc.call('refund', { total: 5 }, { headers: { role: 'admin' } })).toBe(5);
    await expect(rpc.call('refund', { total: 6 })).rejects.toMatchObject({ remote: { code: 'DENIED' } });
    expect(seen[0]).toEqual(['rabbitmq', 'Refunds', 'refund', 5, 5]);
  });

  test('a denial is parked at once, however the guard says it and whatever a filter returns', async () => {
    const answers: Record<string, () => unknown> = {
      no: () => false,
      later: () => Promise.resolve(false),
      empty: () => EMPTY,
      throws: () => Promise.reject(new UnauthorizedException('no token')),
    };
    const [handled, filtered]: [unknown[], string[]] = [[], []];
    class Jobs {
      @Consumer({ queue: 'jobs', onError: 'ack', onMalformed: 'ack' })
      @guard((context) => answers[switchToRabbit<string>(context).payload]!())
      @filter((error) => (filtered.push(error.name), Outcome.ack()))
      run(job: unknown) {
        handled.push(job);
      }
    }
    const { broker } = await boot({ providers: [Jobs] });

    for (const answer of Object.keys(answers)) await broker.deliver('jobs', answer);

    const parked = broker.queued('jobs.poison');
    expect(parked.map(({ headers }) => headers['X-Poison-Reason'])).toEqual(Array(4).fill('denied'));
    expect(parked.find(({ payload }) => payload === 'throws')?.headers['X-Poison-Error']).toContain(
      'no token',
    );
    expect(filtered.sort()).toEqual([...Array(3).fill('ForbiddenException'), 'UnauthorizedException']);
    expect(handled).toEqual([]);
  });

  test('a guard that cannot decide yet throws an outcome', async () => {
    const attempts: number[] = [];
    class Jobs {
      @Consumer({ queue: 'jobs' })
      @guard((context) => {
        if (switchToRabbit(context).ctx.attempt === 1) throw Outcome.retry({ delayMs: 1 });
        return true;
      })
      run(_: unknown, ctx: MessageContext) {
        attempts.push(ctx.attempt);
      }
    }
    const { broker } = await boot({ providers: [Jobs] });

    await broker.deliver('jobs', {});
    await broker.skipDelays();

    expect(attempts).toEqual([2]);
  });

  test('a handler does not start once its message has timed out in a guard', async () => {
    let isGuarding = false;
    const attempts: number[] = [];
    class Jobs {
      @Consumer({ queue: 'jobs', timeoutMs: 500, retry: { delaysMs: [100] } })
      @guard((context) => {
        const { attempt, signal } = switchToRabbit(context).ctx;
        isGuarding = true;
        return attempt > 1 || new Promise((allow) => signal.addEventListener('abort', () => allow(true)));
      })
      run(_: unknown, ctx: MessageContext) {
        attempts.push(ctx.attempt);
      }
    }
    const clock = new TestClock(0);
    const { broker, publisher } = await boot({ providers: [Jobs], clock });

    await publisher.send('jobs', {});
    await until(() => isGuarding);
    await clock.advance(1000);
    await broker.skipDelays();

    expect(attempts).toEqual([2]);
  });

  test('an HTTP guard cannot mistake the payload for an authenticated request', async () => {
    class Admin {
      @RpcHandler({ queue: 'admin' })
      @guard((context) => context.switchToHttp().getRequest().user?.isAdmin)
      run() {}
    }
    const { rpc } = await boot({ providers: [Admin] });

    await expect(rpc.call('admin', { user: { isAdmin: true } })).rejects.toMatchObject({
      remote: { code: 'DENIED' },
    });
  });

  test('switchToRabbit refuses the context of another transport', () => {
    expect(() => switchToRabbit({ getType: () => 'http' } as ArgumentsHost)).toThrow(/type 'http'/);
  });
});

describe('parameters and pipes', () => {
  test('decorated parameters come in any order, and the payload parameter gives the schema', async () => {
    const Tenant = createParamDecorator(
      async (prefix: string, context) => `${prefix}${String(switchToRabbit(context).ctx.headers.tenant)}`,
    );
    class Handlers {
      @RpcHandler({ queue: 'ask' })
      ask(
        @MessageHeader('page', ParseIntPipe) page: number,
        @MessageHeader() headers: object,
        @MessageCtx() ctx: MessageContext,
        @MessagePayload() order: Order,
        @MessagePayload('total') total: number,
        @Tenant('t-') tenant: string,
        @MessageHeader('constructor') absent: unknown,
      ) {
        return [page, headers, ctx.queue, order instanceof Order, total, tenant, typeof absent];
      }

      @RpcHandler({ queue: 'mixed' })
      mixed(order: Order, ctx: MessageContext, @MessageHeader('page') page: string) {
        return [order instanceof Order, ctx.queue, page];
      }

      @RpcHandler({ queue: 'part' })
      part(@MessagePayload('name') name: string) {
        return name;
      }
    }
    const { rpc } = await boot({ providers: [Handlers] });
    const headers = { page: '3', tenant: 'a' };

    const all = await rpc.call('ask', { total: 7 }, { headers });
    expect(all).toEqual([3, expect.objectContaining(headers), 'ask', true, 7, 't-a', 'undefined']);
    expect(await rpc.call('mixed', { total: 7 }, { headers })).toEqual([true, 'mixed', '3']);
    expect(await rpc.call('part', { name: 'tea' })).toBe('tea');
    const invalid = { remote: { code: 'INVALID_REQUEST' } };
    await expect(rpc.call('ask', { total: 'x' }, { headers })).rejects.toMatchObject(invalid);
    await expect(rpc.call('ask', { total: 7 })).rejects.toMatchObject(invalid);
  });

  test('ValidationPipe reaches an undecorated payload, and its refusal is never retried', async () => {
    const totals: number[] = [];
    class Orders {
      @Consumer({ queue: 'orders' })
      @UsePipes(new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true }))
      take(order: Order) {
        totals.push(order.total);
      }
    }
    const { broker } = await boot({ providers: [Orders] });

    await broker.deliver('orders', { total: 1, isPaid: true });
    await broker.deliver('orders', { total: 2 });

    expect(broker.queued('orders.poison')[0]?.headers).toMatchObject({
      'X-Poison-Reason': 'invalid',
      'X-Poison-Error': expect.stringContaining('isPaid should not exist'),
    });
    expect(totals).toEqual([2]);
  });

  test('a pipe that fails for another reason is retried, and its RpcError reaches a caller', async () => {
    let lookups = 0;
    const loaded: unknown[] = [];
    const lookup = { transform: () => (++lookups === 1 ? Promise.reject(new Error('db away')) : 'row') };
    class Handlers {
      @Consumer({ queue: 'jobs', retry: { delaysMs: [100] } })
      run(@MessagePayload(lookup) row: unknown) {
        loaded.push(row);
      }

      @RpcHandler({ queue: 'ask' })
      @UsePipes({ transform: () => Promise.reject(new RpcError('BAD_SKU', 'no such sku')) })
      ask() {}
    }
    const { broker, rpc } = await boot({ providers: [Handlers] });

    await broker.deliver('jobs', {});
    await broker.skipDelays();

    expect(loaded).toEqual(['row']);
    await expect(rpc.call('ask', {})).rejects.toMatchObject({ remote: { code: 'BAD_SKU' } });
  });

  test('the parameter decorator of another transport fails boot', async () => {
    class Jobs {
      @Consumer({ queue: 'jobs' })
      run(@Payload() _job: unknown) {}
    }

    await expect(boot({ providers: [Jobs] })).rejects.toThrow(/Jobs\.run: parameter 1 .*@MessagePayload/);
  });
});

describe('filters', () => {
  test('only an outcome from a filter changes what happens to a failed message', async () => {
    const results: Record<string, () => unknown> = {
      nothing: () => undefined,
      'async nothing': async () => undefined,
      empty: () => EMPTY,
      'a report id': () => 'c0ffee',
      'a failing stream': () => throwError(() => new Error('mapped')),
      crash: () => Promise.reject(new Error('mapped')),
      poison: async () => of(Outcome.poison('by the filter')),
      ack: () => Outcome.ack(),
    };
    class Jobs {
      @Consumer({ queue: 'jobs', ...once })
      @filter((_, host) => results[switchToRabbit<string>(host).payload]!())
      run() {
        throw new Error('original');
      }
    }
    const { app, broker } = await boot({ providers: [Jobs] });

    for (const name of Object.keys(results).reverse()) await broker.deliver('jobs', name);
    await app.close();
    const parked = broker.queued('jobs.poison');

    expect(
      Object.fromEntries(parked.map(({ payload, headers }) => [payload, headers['X-Poison-Error']])),
    ).toEqual({
      nothing: 'original',
      'async nothing': 'original',
      empty: 'original',
      'a report id': 'original',
      'a failing stream': 'mapped',
      crash: 'mapped',
      poison: 'by the filter',
    });
    expect([broker.queued('jobs').length, parked.length]).toEqual([0, 7]);
  });

  test('a filter is chosen by the type of the error, and never makes a failed call resolve empty', async () => {
    @Catch(RangeError)
    class RangeFilter {
      catch(error: RangeError) {
        throw new RpcError('RANGE', error.message);
      }
    }
    @Catch(NotFoundException)
    class SilentFilter {
      async catch() {}
    }
    @UseFilters(RangeFilter, SilentFilter)
    class Handlers {
      @RpcHandler({ queue: 'ask' })
      ask(kind: unknown) {
        if (kind === 'stream') return throwError(() => new RangeError('late'));
        throw kind === 'missing' ? new NotFoundException() : new Error('secret');
      }
    }
    const { app, rpc } = await boot({ providers: [Handlers] });
    const codeOf = (kind: string) => rpc.call('ask', kind).catch((error) => error.remote.code);

    expect(await Promise.all(['stream', 'missing', 'other'].map(codeOf))).toEqual([
      'RANGE',
      'HTTP_404',
      'INTERNAL',
    ]);
    expect(await until(() => app.logs.matching('secret'))).toHaveLength(1);
  });
});
