import * as present from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootModule, lastRelease, startProxy, testVhost } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';

async function start(name: string, warren: typeof present, handler: object | undefined, options: object) {
  const providers = handler ? [recorder(warren.RpcHandler(handler), () => name)] : [];
  const app = await bootModule({ imports: [warren.RabbitModule.forRoot(options)], providers });
  return { app, rpc: app.get(warren.RpcClient) };
}

const values = (answers: present.GatherAnswer[]) =>
  answers.map((one) => String(one.ok ? one.value : one.error)).sort();

test("accounts with the least permissions gather, also under declare: 'check' and beside the last release", async () => {
  const vhost = await testVhost();
  const own = '^(who.*|amq\\.gen-.*)$';
  const server = await vhost.addUser({ configure: own, read: own, write: `${own}|^amq\\.default$` });
  const caller = await vhost.addUser({ configure: '^$', read: '^$', write: '^who\\.broadcast$' });
  const { rpc } = await start('caller', present, undefined, { url: caller.url });
  const broadcast = { queue: 'who', broadcast: true };
  const bound = (queue: string) => ({ queue, bindings: [{ exchange: 'all', routingKeys: ['who'] }] });

  const old = await start('old', await lastRelease(), bound('who'), { url: vhost.url });
  const refusals = await Promise.all([1, 2, 3].map(() => errorOf(rpc.gather('who', null))));
  expect(refusals.map(({ code }) => code)).toEqual(['NO_RESPONDER', 'NO_RESPONDER', 'NO_RESPONDER']);
  const other = await start('other', present, bound('other'), { url: vhost.url });
  const routed = await other.rpc.gather({ exchange: 'all', routingKey: 'who' }, null, { count: 2 });
  expect(values(routed)).toEqual(['old', 'other']);

  const checking = { url: server.url, declare: 'check' };
  await expect(start('early', present, broadcast, checking)).rejects.toThrow(
    'exchange "who.broadcast" does not exist',
  );
  const a = await start('a', present, broadcast, { url: server.url });
  const b = await start('b', present, broadcast, checking);
  expect(values(await rpc.gather('who', null, { count: 2 }))).toEqual(['a', 'b']);
  const called = await Promise.all([1, 2, 3].map(() => old.rpc.call('who', null)));
  expect(called.map(String).sort()).toEqual(['a', 'b', 'old']);

  await Promise.all([a.app.close(), b.app.close()]);
  await expect.poll(async () => (await vhost.queues()).filter(({ exclusive }) => exclusive)).toEqual([]);
  expect(await errorOf(rpc.gather('who', null))).toMatchObject({ code: 'NO_RESPONDER' });
});

test('a request that the broker never confirms is not taken for silence', async () => {
  const proxy = await startProxy();
  const { rpc } = await start('a', present, { queue: 'who', broadcast: true }, { url: proxy.url });
  await rpc.gather('who', null, { count: 1 });
  proxy.stall();
  const error = await errorOf(rpc.gather('who', null, { timeoutMs: 50 }));
  expect(error).toMatchObject({ code: 'RPC_TIMEOUT', maybeDelivered: true });
  expect(error.message).toContain('the broker did not confirm');
  await proxy.resume();
});
