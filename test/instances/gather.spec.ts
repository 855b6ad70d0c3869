import { type GatherOptions, RpcClient } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, spawnApp, testVhost, until } from '../support/index.js';
import { errorOf } from '../support/recorder.js';

const TIMEOUT_MS = 4000;
/** How late a loaded machine may run a timer. */
const STALL_MS = 4000;

test('a gather gets one answer from each live instance, and ends by its deadline', async () => {
  const start = async (name: string) => {
    const instance = await spawnApp('test/fixtures/broadcast-responder.ts', { args: [name] });
    await instance.waitForLine('booted');
    return instance;
  };
  const [a, b, c, d] = await Promise.all([start('a'), start('b'), start('c'), start('d')]);
  const rpc = (await bootApp()).get(RpcClient);
  const ask = async (request: string, options: GatherOptions) =>
    (await rpc.gather<string>('who', request, options))
      .map((one) => (one.ok ? one.value : one.error.code))
      .sort();
  const askUntilDeadline = async (request: string) => {
    const startedAt = performance.now();
    const names = await ask(request, { timeoutMs: TIMEOUT_MS });
    expect(performance.now() - startedAt).toBeGreaterThan(TIMEOUT_MS - 10);
    expect(performance.now() - startedAt).toBeLessThan(TIMEOUT_MS + STALL_MS);
    return names;
  };
  const expectFromMany = async (names: string[]) => {
    const lists = await Promise.all(Array.from({ length: 200 }, () => ask('', { count: names.length })));
    expect(new Set(lists.map(String))).toEqual(new Set([String(names)]));
  };
  const ownQueues = async () => (await (await testVhost()).queues()).filter(({ exclusive }) => exclusive);

  await expectFromMany(['a', 'b', 'c', 'd']);

  const duringKill = askUntilDeadline('d');
  await d.waitForLine('holding');
  d.kill('SIGKILL');
  expect(await duringKill).toEqual(['a', 'b', 'c']);

  c.kill('SIGSTOP');
  await expectFromMany(['a', 'b']);
  expect(await askUntilDeadline('')).toEqual(['a', 'b']);
  c.kill('SIGCONT');
  await expectFromMany(['a', 'b', 'c']);
  expect(await ownQueues()).toHaveLength(3);

  for (const instance of [a, b, c]) instance.kill('SIGTERM');
  await until(async () => (await ownQueues()).length === 0);
  expect(await errorOf(rpc.gather('who', ''))).toMatchObject({ code: 'NO_RESPONDER' });
  expect(await (await rawClient()).depth('who')).toBe(0);
});
