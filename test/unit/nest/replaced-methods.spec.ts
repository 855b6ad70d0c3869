import {
  type CallHandler,
  type ExecutionContext,
  Injectable,
  SetMetadata,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { Consumer, Outcome, RpcHandler } from 'nestjs-warren';
import { map } from 'rxjs';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';

const wrapper = (original: Function) =>
  function (this: unknown, ...values: unknown[]) {
    return original.apply(this, values);
  };
const Assigns = (): MethodDecorator => (_, __, descriptor: PropertyDescriptor) => {
  descriptor.value = wrapper(descriptor.value);
};
const Returns =
  (): MethodDecorator =>
  (_, __, descriptor: PropertyDescriptor): PropertyDescriptor => ({
    ...descriptor,
    value: wrapper(descriptor.value),
  });
const Copies = (): MethodDecorator => (_, __, descriptor: PropertyDescriptor) => {
  const original = descriptor.value;
  descriptor.value = wrapper(original);
  for (const key of Reflect.getMetadataKeys(original))
    Reflect.defineMetadata(key, Reflect.getMetadata(key, original), descriptor.value);
};

@Injectable()
class RoleGuard {
  constructor(private readonly reflector: Reflector) {}

  canActivate(context: ExecutionContext) {
    return this.reflector.get('role', context.getHandler()) !== 'admin';
  }
}

test('a guard runs wherever a decorator that replaces the method stands', async () => {
  const ran: string[] = [];
  const admin = SetMetadata('role', 'admin');
  const open = UseGuards({ canActivate: () => true });
  @Injectable()
  class Payments {
    @Assigns() @Consumer({ queue: 'above' }) @UseGuards(RoleGuard) @admin above() {
      ran.push('above');
    }
    @Consumer({ queue: 'between' }) @Returns() @UseGuards(RoleGuard) @admin between() {
      ran.push('between');
    }
    @Returns() @UseGuards(RoleGuard) @admin @Consumer({ queue: 'later' }) later() {
      ran.push('later');
    }
    @Assigns() @UseGuards(RoleGuard) @Assigns() @admin @Consumer({ queue: 'twice' }) twice() {
      ran.push('twice');
    }
    @open @Assigns() @Consumer({ queue: 'both' }) @UseGuards(RoleGuard) @admin both() {
      ran.push('both');
    }
  }
  const { broker } = await boot({ providers: [Payments] });

  for (const queue of ['above', 'between', 'later', 'twice', 'both']) {
    await broker.deliver(queue, {});
    expect(broker.queued(`${queue}.poison`)[0]?.headers['X-Poison-Reason']).toBe('denied');
  }
  expect(ran).toEqual([]);
});

test.each([
  ['drops', Assigns],
  ['copies', Copies],
])('pipes, interceptors and filters run once under a decorator that %s metadata', async (_, Replaces) => {
  const exclaim = {
    intercept: (_: unknown, next: CallHandler) => next.handle().pipe(map((text) => `${text}!`)),
  };
  @Injectable()
  class Greeter {
    @Replaces()
    @RpcHandler({ queue: 'greet' })
    @UsePipes({ transform: (name: string) => `dear ${name}` })
    @UseInterceptors(exclaim)
    @UseFilters({ catch: () => 'caught' })
    greet(name: unknown): string | Outcome {
      if (name === 'dear nobody') throw new Error('no');
      return `hello ${String(name)}`;
    }
  }
  const { rpc } = await boot({ providers: [Greeter] });

  expect(await rpc.call('greet', 'reader')).toBe('hello dear reader!');
  expect(await rpc.call('greet', 'nobody')).toBe('caught');
});
