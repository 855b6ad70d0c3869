import { RpcClient, RpcHandler } from 'nestjs-warren';
import { concat, lastValueFrom, NEVER, of } from 'rxjs';
import { expect, test } from 'vitest';
import { bootApp } from '../../support/index.js';
import { recorder } from '../../support/recorder.js';
import { drain } from '../../support/rpc.js';

test('a stream that two queues answer fails with that cause', async () => {
  const bindings = [{ exchange: 'pricing', routingKeys: ['rates'] }];
  const providers = ['eu', 'us'].map((queue) =>
    recorder(RpcHandler({ queue, name: queue, bindings }), () => concat(of(1, 2), NEVER)),
  );
  const rpc = (await bootApp({ providers, options: { shutdownTimeoutMs: 1 } })).get(RpcClient);
  const target = { exchange: 'pricing', routingKey: 'rates' };

  expect((await drain(rpc.iterate(target, 0))).error).toMatchObject({
    code: 'INVALID_REPLY',
    message: expect.stringMatching(/both queue "(eu|us)" and queue "(eu|us)" answer it/),
  });
  await expect(lastValueFrom(rpc.stream(target, 0))).rejects.toMatchObject({
    code: 'INVALID_REPLY',
    message: expect.stringContaining('several queues answer it'),
  });
});
