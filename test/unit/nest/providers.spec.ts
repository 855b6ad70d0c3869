import { createHook } from 'node:async_hooks';
import {
  type ExecutionContext,
  Inject,
  Injectable,
  Module,
  type Provider,
  Scope,
  SetMetadata,
  UseGuards,
} from '@nestjs/common';
import { ContextIdFactory, ModuleRef, Reflector, REQUEST } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import {
  Consumer,
  MessageContext,
  RabbitAdmin,
  RabbitModule,
  RpcClient,
  RpcHandler,
  switchToRabbit,
} from 'nestjs-warren';
import { RabbitTestingModule } from 'nestjs-warren/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { testLogs } from '../../support/logs.js';
import { boot } from '../../support/memory-app.js';

const as = (user: string) => ({ headers: { user } });
const denied = { remote: { code: 'DENIED' } };
const rpcOf = async (...providers: Provider[]) => (await boot({ providers })).rpc;

@Injectable({ scope: Scope.REQUEST })
class Session {
  checkedBy: string | undefined;
  constructor(@Inject(REQUEST) readonly ctx: MessageContext) {}
}

@Injectable()
class RoleGuard {
  constructor(private readonly reflector: Reflector) {}
  canActivate(context: ExecutionContext) {
    const role = this.reflector.get('role', context.getHandler());
    return role === undefined || switchToRabbit(context).ctx.headers.user === role;
  }
}

@Injectable()
class SessionGuard {
  constructor(private readonly session: Session) {}
  canActivate() {
    this.session.checkedBy = 'guard';
    return this.session.ctx.headers.user === 'admin';
  }
}

describe('scopes', () => {
  test('a handler that depends indirectly on a request-scoped provider is whole for each message', async () => {
    const instances = new Set<object>();
    @Injectable()
    class Repository {
      constructor(readonly session: Session) {}
    }
    @Injectable()
    class Handlers {
      private readonly greeting = 'hello';
      constructor(private readonly repository: Repository) {}

      @RpcHandler({ queue: 'greet' })
      async greet(_: unknown, ctx: MessageContext) {
        instances.add(this);
        await expect.poll(() => instances.size).toBe(5);
        const { session } = this.repository;
        return [this.greeting, session.ctx.headers.user, session.ctx === ctx];
      }
    }
    const rpc = await rpcOf(Session, Repository, Handlers);
    const users = ['a', 'b', 'c', 'd', 'e'];

    const replies = await Promise.all(users.map((user) => rpc.call('greet', {}, as(user))));

    expect(replies).toEqual(users.map((user) => ['hello', user, true]));
  });

  test('a transient handler is new for each message', async () => {
    @Injectable({ scope: Scope.TRANSIENT })
    class Counter {
      private count = 0;
      @RpcHandler({ queue: 'count' })
      next() {
        return ++this.count;
      }
    }
    const rpc = await rpcOf(Counter);

    expect([await rpc.call('count', {}), await rpc.call('count', {})]).toEqual([1, 1]);
  });

  test('a guard, the handler and getByRequest share the scope of the message', async () => {
    @Injectable()
    class Handlers {
      constructor(private readonly moduleRef: ModuleRef) {}

      @RpcHandler({ queue: 'ask' })
      @UseGuards(SessionGuard)
      async ask(_: unknown, ctx: MessageContext) {
        return (await this.moduleRef.resolve(Session, ContextIdFactory.getByRequest(ctx))).checkedBy;
      }
    }
    const rpc = await rpcOf(Session, Handlers);

    expect(await rpc.call('ask', {}, as('admin'))).toBe('guard');
    await expect(rpc.call('ask', {}, as('guest'))).rejects.toMatchObject(denied);
  });

  test('a durable provider is shared by the messages of one tenant', async () => {
    const trees = new Map<unknown, { id: number }>();
    ContextIdFactory.apply({
      attach: (own, { headers: { user } }: any) => {
        trees.set(user, trees.get(user) ?? ContextIdFactory.create());
        return {
          resolve: ({ isTreeDurable }) => (isTreeDurable ? trees.get(user)! : own),
          payload: { user },
        };
      },
    });
    onTestFinished(() => ContextIdFactory.apply(undefined as never));
    @Injectable({ scope: Scope.REQUEST, durable: true })
    class Tenant {
      private count = 0;
      constructor(@Inject(REQUEST) private readonly request: { user: string }) {}
      @RpcHandler({ queue: 'count' })
      next() {
        return `${this.request.user}${++this.count}`;
      }
    }
    const rpc = await rpcOf(Tenant);

    const replies = [];
    for (const user of ['a', 'b', 'a']) replies.push(await rpc.call('count', {}, as(user)));
    expect(replies).toEqual(['a1', 'b1', 'a2']);
  });

  test('a batch has one scope, and a constructor that throws is an ordinary failure', async () => {
    let built = 0;
    const sizes: number[] = [];
    @Injectable({ scope: Scope.REQUEST })
    class Rows {
      constructor(@Inject(REQUEST) private readonly contexts: MessageContext[]) {
        if (++built === 1) throw new Error('not yet');
      }
      @Consumer({
        queue: 'rows',
        batch: { size: 2, waitMs: 60_000 },
        onError: 'retry',
        retry: { delaysMs: [1] },
      })
      save() {
        sizes.push(this.contexts.length);
      }
    }
    const { broker } = await boot({ providers: [Rows] });

    for (const row of [1, 2]) await broker.deliver('rows', row);
    await broker.skipDelays();

    expect([built, sizes]).toEqual([2, [2]]);
  });

  test('a plain handler is called with no promise in between', async () => {
    let promises = 0;
    const counts: number[] = [];
    const hook = createHook({ init: (_, type) => (promises += Number(type === 'PROMISE')) });
    onTestFinished(() => void hook.disable());
    class Jobs {
      // The key is taken just before the call.
      @Consumer({ queue: 'jobs', orderBy: () => void ((promises = 0), hook.enable()) })
      run() {
        counts.push(promises);
      }
    }
    const { broker } = await boot({ providers: [Jobs] });

    await broker.deliver('jobs', {});

    expect(counts).toEqual([0]);
  });
});

class Greeter {
  constructor(private readonly name: unknown) {}

  @RpcHandler({ queue: 'greet' })
  @UseGuards(RoleGuard)
  @SetMetadata('role', 'admin')
  greet() {
    return this.name;
  }
}

describe('custom providers', () => {
  const greeter = new Greeter('shared');
  const scoped = { inject: [REQUEST], useFactory: (ctx: MessageContext) => new Greeter(ctx.queue) };

  test.each<[string, unknown, Provider[]]>([
    ['useFactory', 'made', [{ provide: 'G', useFactory: async () => new Greeter('made') }]],
    ['a scoped useFactory', 'greet', [{ provide: Greeter, ...scoped }]],
    [
      'a transient useFactory',
      1,
      [{ provide: Greeter, scope: Scope.TRANSIENT, useFactory: () => new Greeter(1) }],
    ],
    [
      'useValue, with aliases',
      'shared',
      [
        { provide: 'alias', useExisting: Greeter },
        { provide: 'again', useFactory: (same: Greeter) => same, inject: [Greeter] },
        { provide: Greeter, useValue: greeter },
      ],
    ],
  ])('a handler from %s is registered once, with its guard', async (_, name, providers) => {
    const { app, rpc } = await boot({ providers });

    expect(await rpc.call('greet', {}, as('admin'))).toBe(name);
    await expect(rpc.call('greet', {}, as('guest'))).rejects.toMatchObject(denied);
    expect((await app.get(RabbitAdmin).checkQueue('greet'))!.consumerCount).toBe(1);
  });

  test('a scoped factory whose token hides the class fails boot with its name', async () => {
    await expect(rpcOf({ provide: 'GREETER', ...scoped })).rejects.toThrow(
      /Greeter: .* scoped factory GREETER .* use provide: Greeter/,
    );
  });

  test('the subclass that a scoped factory returns keeps its own guards', async () => {
    @UseGuards({ canActivate: () => false })
    class Closed extends Greeter {}
    const rpc = await rpcOf({ provide: Greeter, scope: Scope.REQUEST, useFactory: () => new Closed('') });

    await expect(rpc.call('greet', {}, as('admin'))).rejects.toMatchObject(denied);
  });

  class Vault {
    @RpcHandler({ queue: 'vault' })
    @UseGuards(SessionGuard)
    open() {
      return 'open';
    }
  }
  const vault = { provide: Vault, useValue: new Vault() };

  test('the guard of a value gets the scope of each message', async () => {
    const rpc = await rpcOf(vault, Session);

    expect(await rpc.call('vault', {}, as('admin'))).toBe('open');
    await expect(rpc.call('vault', {}, as('guest'))).rejects.toMatchObject(denied);
  });

  test('the guard of a value fails boot when it cannot be created', async () => {
    await expect(rpcOf(vault)).rejects.toThrow(/Vault\.open: SessionGuard cannot be created/);
  });

  test('a class with handlers that two modules provide fails boot', async () => {
    @Module({ providers: [Vault, Session] })
    class Bank {}

    await expect(boot({ imports: [Bank], providers: [Vault, Session] })).rejects.toThrow(
      /Vault has handlers and is provided twice, in \w+ and in Bank/,
    );
  });

  test('overrideGuard replaces the guard of a handler', async () => {
    const imports = [RabbitModule.forRoot({}), RabbitTestingModule];
    const app = await Test.createTestingModule({ imports, providers: [Vault, Session] })
      .overrideGuard(SessionGuard)
      .useValue({ canActivate: () => true })
      .setLogger(testLogs())
      .compile();
    onTestFinished(() => app.close());
    await app.init();

    expect(await app.get(RpcClient).call('vault', {}, as('guest'))).toBe('open');
  });
});

describe('inheritance', () => {
  test('an inherited handler runs the override, behind the guard and role of the parent', async () => {
    class Polite extends Greeter {
      constructor() {
        super('');
      }
      override greet() {
        return 'good day';
      }
    }
    const rpc = await rpcOf(Polite);

    expect(await rpc.call('greet', {}, as('admin'))).toBe('good day');
    await expect(rpc.call('greet', {}, as('guest'))).rejects.toMatchObject(denied);
  });

  test('decorating the method again replaces the handler of the parent', async () => {
    class Moved extends Greeter {
      constructor() {
        super('');
      }
      @RpcHandler({ queue: 'moved' })
      override greet() {
        return 'here';
      }
    }
    const rpc = await rpcOf(Moved);

    expect(await rpc.call('moved', {})).toBe('here');
    await expect(rpc.call('greet', {})).rejects.toMatchObject({ code: 'NO_RESPONDER' });
  });
});
