import * as present from 'nestjs-warren';
import * as presentMiddleware from 'nestjs-warren/middleware';
import { expect, test } from 'vitest';
import { bootModule, testVhost } from '../../support/index.js';
import { lastRelease } from '../../support/last-release.js';
import { drain } from '../../support/rpc.js';

test('an instance of the last release and a new one call each other, through encrypt and claimCheck', async () => {
  const bodies = new Map<string, Buffer>();
  const store = {
    put: async (id: string, body: Buffer) => bodies.set(id, body),
    get: async (id: string) => bodies.get(id),
  };
  const { url } = await testVhost();
  const start = async (
    name: string,
    warren: typeof present,
    { encrypt, claimCheck }: typeof presentMiddleware,
  ) => {
    class Echo {
      @warren.RpcHandler({ queue: name, bindings: [{ exchange: 'echoes', routingKeys: [name] }] })
      async *echo(payload: unknown) {
        yield payload;
      }
    }
    const listed = [
      encrypt({ keys: { a: Buffer.alloc(32) }, current: 'a' }),
      claimCheck({ store, overBytes: 0 }),
    ];
    const middleware = warren === present ? listed.toReversed() : listed;
    const root = warren.RabbitModule.forRoot({ url, middleware });
    return (await bootModule({ imports: [root], providers: [Echo] })).get(warren.RpcClient);
  };
  const old = await start('old', await lastRelease(), await lastRelease('middleware'));
  const now = await start('new', present, presentMiddleware);
  const payload = { atNs: 1_767_225_600_123 * 1e6, text: 'tea' };

  for (const [rpc, routingKey] of [
    [old, 'new'],
    [now, 'old'],
  ] as const) {
    const target = { exchange: 'echoes', routingKey };
    expect(await rpc.call(target, payload)).toEqual(payload);
    expect(await drain(rpc.iterate(target, payload))).toEqual({ values: [payload], error: undefined });
  }
});
