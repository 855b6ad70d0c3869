import {
  type CallHandler,
  Controller,
  type ExecutionContext,
  Get,
  Inject,
  Injectable,
  Module,
  Scope,
  UseInterceptors,
} from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR, APP_PIPE, NestFactory, REQUEST } from '@nestjs/core';
import { MessageContext, RabbitModule, RpcClient, RpcHandler } from 'nestjs-warren';
import { RabbitTestingModule } from 'nestjs-warren/testing';
import { map } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { testLogs } from '../../support/logs.js';
import { boot } from '../../support/memory-app.js';

const wrapIn = (key: string) => ({
  intercept: (_: ExecutionContext, next: CallHandler) =>
    next.handle().pipe(map((value) => ({ [key]: value }))),
});
const bearer = { headers: { authorization: 'Bearer ok' } };
const denied = { remote: { code: 'DENIED' } };

class BearerGuard {
  canActivate(context: ExecutionContext) {
    return context.switchToHttp().getRequest().headers.authorization === 'Bearer ok';
  }
}

@Controller()
class Prices {
  @Get('price')
  overHttp() {
    return 3;
  }

  @RpcHandler({ queue: 'price' })
  @UseInterceptors(wrapIn('own'))
  overRabbit() {
    return 3;
  }
}

async function bootShop(globalEnhancers: boolean | undefined) {
  @Module({
    imports: [RabbitModule.forRoot({ globalEnhancers }), RabbitTestingModule],
    controllers: [Prices],
    providers: [{ provide: APP_GUARD, useClass: BearerGuard }],
  })
  class Shop {}
  const app = await NestFactory.create(Shop, { logger: testLogs(), forceCloseConnections: true });
  onTestFinished(() => app.close());
  await app.useGlobalInterceptors(wrapIn('data')).listen(0, '127.0.0.1');
  return { rpc: app.get(RpcClient), url: `${await app.getUrl()}/price` };
}

test('the global guard and interceptor of HTTP leave messages alone', async () => {
  const { rpc, url } = await bootShop(undefined);

  expect((await fetch(url)).status).toBe(403);
  expect(await (await fetch(url, bearer)).json()).toEqual({ data: 3 });
  expect(await rpc.call('price', {})).toEqual({ own: 3 });
});

test('with globalEnhancers they apply, around those of the handler', async () => {
  const { rpc } = await bootShop(true);

  await expect(rpc.call('price', {})).rejects.toMatchObject(denied);
  expect(await rpc.call('price', {}, bearer)).toEqual({ data: { own: 3 } });
});

class Echo {
  @RpcHandler({ queue: 'echo' })
  echo(value: unknown) {
    if (value === 'FAIL') throw new Error('no');
    return value;
  }
}

@Injectable({ scope: Scope.REQUEST })
class Session {
  constructor(@Inject(REQUEST) readonly ctx: MessageContext) {}
}

@Injectable()
class SessionGuard {
  constructor(private readonly session: Session) {}
  canActivate() {
    return this.session.ctx.headers.authorization === 'Bearer ok';
  }
}

const guard = { provide: APP_GUARD, useClass: SessionGuard, scope: Scope.REQUEST };

test('a request-scoped global guard protects a singleton', async () => {
  const { rpc } = await boot({ providers: [Echo, Session, guard], options: { globalEnhancers: true } });

  expect(await rpc.call('echo', 1, bearer)).toBe(1);
  await expect(rpc.call('echo', 1)).rejects.toMatchObject(denied);
});

test('a request-scoped global guard does not stop the handler of a controller by default', async () => {
  const { rpc } = await boot({ controllers: [Prices], providers: [Session, guard] });

  expect(await rpc.call('price', {})).toEqual({ own: 3 });
});

test('global pipes, filters and scoped interceptors apply with globalEnhancers', async () => {
  const providers = [
    Echo,
    { provide: APP_PIPE, useValue: { transform: (value: string) => value.toUpperCase() } },
    { provide: APP_FILTER, useValue: { catch: () => 'filtered' } },
    { provide: APP_INTERCEPTOR, useFactory: () => wrapIn('data'), scope: Scope.REQUEST },
  ];
  const { rpc } = await boot({ providers, options: { globalEnhancers: true } });

  expect(await rpc.call('echo', 'tea')).toEqual({ data: 'TEA' });
  expect(await rpc.call('echo', 'fail')).toBe('filtered');
});
