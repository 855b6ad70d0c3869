import { type CallHandler, UseGuards, UseInterceptors, UsePipes } from '@nestjs/common';
import { Consumer, RabbitMonitor } from 'nestjs-warren';
import { tap } from 'rxjs';
import { expect, test } from 'vitest';
import type { RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import type { Extension } from '../../../lib/runtime/extension.js';
import { boot } from '../../support/memory-app.js';

test('a handler runs inside telemetry, middleware, guards, interceptors, the inbox and pipes, in that order', async () => {
  const steps: string[] = [];
  const enclose = async (name: string, work: () => unknown) => {
    steps.push(name);
    await work();
    steps.push(`${name} ends`);
  };
  const extension: Extension = {
    instrumentation: {
      sending: () => () => {},
      handling: () => ({
        around: (call) => (steps.push('telemetry'), call()),
        end: () => steps.push('telemetry ends'),
      }),
    },
    inbox: () => ({ wrapper: (next) => (call) => enclose('inbox', () => next(call)) }),
  };
  class Jobs {
    @Consumer({ queue: 'jobs', inbox: true })
    @UsePipes({ transform: () => steps.push('pipe') })
    @UseInterceptors({
      intercept: (_: unknown, next: CallHandler) => {
        steps.push('interceptor');
        return next.handle().pipe(tap(() => steps.push('interceptor ends')));
      },
    })
    @UseGuards({ canActivate: () => steps.push('guard') > 0 })
    run() {
      steps.push('handler');
    }
  }
  const extender = {
    provide: 'extender',
    inject: [RABBIT_HOST, RabbitMonitor],
    useFactory: (host: RabbitHost) => host.runtimes.get('default')?.extend(extension) ?? true,
  };
  const { broker } = await boot({
    providers: [Jobs, extender],
    options: { middleware: [{ around: (_, next) => enclose('middleware', next) }] },
  });

  await broker.deliver('jobs', {});

  expect(steps.join(', ')).toBe(
    'telemetry, middleware, guard, interceptor, inbox, pipe, handler, ' +
      'inbox ends, interceptor ends, middleware ends, telemetry ends',
  );
});
