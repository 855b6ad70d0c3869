import {
  type ArgumentsHost,
  Catch,
  type CallHandler,
  Injectable,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { ClsGuard, ClsModule, ClsServiceManager } from 'nestjs-cls';
import { Consumer, defineQueue, type MessageContext, Outcome, RpcHandler } from 'nestjs-warren';
import { propagate } from 'nestjs-warren/middleware';
import { AsyncLocalStorage } from 'node:async_hooks';
import { defer, lastValueFrom, of, tap } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { drain } from '../../support/rpc.js';

const tenant = new AsyncLocalStorage<string>();
const Jobs = defineQueue<string>('jobs');

describe('a cold operation that is made for one tenant and awaited for another', () => {
  class Who {
    @RpcHandler({ queue: 'who' })
    who(_: unknown, { headers }: MessageContext) {
      return headers.tenant ?? 'nobody';
    }
  }
  const middleware = [
    propagate({ header: 'tenant', get: () => tenant.getStore(), run: (id, next) => tenant.run(id, next) }),
  ];
  const across = <T, R>(make: () => T, use: (made: T) => PromiseLike<R>) => {
    const made = tenant.run('maker', make);
    return tenant.run('reader', async () => await use(made));
  };

  test('carries the first in a call, a stream and an iteration', async () => {
    const { rpc } = await boot({ options: { middleware }, providers: [Who] });

    expect(
      await across(
        () => rpc.call('who', 0),
        (call) => call,
      ),
    ).toBe('maker');
    expect(await across(() => rpc.call('who', 0), lastValueFrom)).toBe('maker');
    expect(await across(() => rpc.stream('who', 0), lastValueFrom)).toBe('maker');
    expect((await across(() => rpc.iterate('who', 0), drain)).values).toEqual(['maker']);
  });

  test('carries the first in publishAll, whose subscriber stays with the second', async () => {
    const { publisher, broker } = await boot({ options: { middleware } });
    const seen: unknown[] = [];
    const note = () => void seen.push(tenant.getStore());

    await across(
      () => publisher.publishAll([{ contract: Jobs, payload: 'a' }]),
      (bulk) => bulk.pipe(tap({ next: note, complete: note })),
    );

    expect(broker.published(Jobs).map(({ headers }) => headers.tenant)).toEqual(['maker']);
    expect(seen).toEqual(['reader', 'reader']);
  });
});

describe('a store that a guard sets with enterWith', () => {
  const allow = { canActivate: async () => true };
  const enter = {
    canActivate(host: ArgumentsHost) {
      tenant.enterWith(host.getArgByIndex(0));
      return true;
    },
  };
  const passOn = { intercept: (_: unknown, next: CallHandler) => next.handle() };

  test('reaches the handler, its values and its filter, and no other message', async () => {
    const seen: unknown[] = [];
    @Catch()
    class Note {
      catch() {
        seen.push(tenant.getStore());
        return Outcome.ack();
      }
    }
    @Injectable()
    class Handlers {
      @RpcHandler({ queue: 'plain' })
      @UseGuards(allow, enter, allow)
      plain() {
        return tenant.getStore();
      }

      @RpcHandler({ queue: 'intercepted' })
      @UseGuards(enter)
      @UseInterceptors(passOn)
      intercepted() {
        return tenant.getStore();
      }

      @RpcHandler({ queue: 'observable' })
      @UseGuards(enter)
      observable() {
        return defer(() => of(tenant.getStore()));
      }

      @RpcHandler({ queue: 'generator' })
      @UseGuards(enter)
      async *generator() {
        yield 'first';
        yield tenant.getStore();
      }

      @RpcHandler({ queue: 'unguarded' })
      unguarded() {
        return tenant.getStore() ?? 'none';
      }

      @Consumer(Jobs)
      @UseGuards(enter)
      @UseFilters(new Note())
      fail() {
        throw new Error('no');
      }
    }
    const { rpc, broker } = await boot({ providers: [Handlers] });
    const queues = ['plain', 'intercepted', 'observable', 'generator'];

    expect(await Promise.all(queues.map((queue) => rpc.call(queue, queue)))).toEqual(queues);
    expect(await rpc.call('unguarded', 0)).toBe('none');
    await broker.deliver(Jobs, 'acme');
    expect(seen).toEqual(['acme']);
  });

  test("lets nestjs-cls's guard give each message an id", async () => {
    @Injectable()
    class Ids {
      @RpcHandler({ queue: 'id' })
      @UseGuards(ClsGuard)
      id() {
        return ClsServiceManager.getClsService().getId();
      }
    }
    const guard = { generateId: true, idGenerator: (host: ArgumentsHost) => host.getArgByIndex<string>(0) };
    const { rpc } = await boot({ imports: [ClsModule.forRoot({ global: true, guard })], providers: [Ids] });

    expect(await Promise.all([rpc.call('id', 'a'), rpc.call('id', 'b')])).toEqual(['a', 'b']);
  });
});

test("the guide's recipe for nestjs-cls carries several values", async () => {
  const cls = ClsServiceManager.getClsService<Record<string, string>>();
  const middleware = ['tenant', 'user'].map((header) =>
    propagate({
      header,
      get: () => cls.get(header),
      run: (value, next) => cls.runWith({ ...cls.get(), [header]: value }, next),
    }),
  );
  class Who {
    @RpcHandler({ queue: 'who' })
    who() {
      return cls.get();
    }
  }
  const { rpc } = await boot({ options: { middleware }, providers: [Who] });
  const store = { tenant: 'acme', user: 'ada' };

  expect(await cls.runWith(store, () => rpc.call('who', 0))).toEqual(store);
});

test("a propagated value outlasts the empty store that nestjs-cls's guard starts", async () => {
  const cls = ClsServiceManager.getClsService<Record<string, string>>();
  const middleware = ['tenant', 'user'].map((header) =>
    propagate({
      header,
      get: () => cls.get(header),
      run: (value, next) => cls.runWith({ ...cls.get(), [header]: value }, next),
    }),
  );
  @Injectable()
  class Who {
    @RpcHandler({ queue: 'who' })
    @UseGuards(ClsGuard, { canActivate: () => cls.get('tenant') === 'acme' })
    async *who() {
      yield [cls.get('tenant'), cls.get('user'), cls.getId()];
    }
  }
  const imports = [ClsModule.forRoot({ global: true, guard: { generateId: true, idGenerator: () => 'id' } })];
  const { rpc } = await boot({ options: { middleware }, imports, providers: [Who] });
  const ask = (name: string) => cls.runWith({ tenant: name, user: 'ada' }, () => rpc.call('who', 0));

  expect(await ask('acme')).toEqual(['acme', 'ada', 'id']);
  await expect(Promise.resolve(ask('globex'))).rejects.toMatchObject({ remote: { code: 'DENIED' } });
});
