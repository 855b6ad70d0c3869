import { expect, test } from 'vitest';
import { spawnApp, startProxy, type TcpProxy, until } from '../../support/index.js';

type Child = Awaited<ReturnType<typeof spawnApp>>;

const consuming = (child: Child) => child.waitForLine('notice consumer-started');

const moments: Record<
  string,
  { before?(proxy: TcpProxy): void; reach(child: Child, proxy: TcpProxy): unknown }
> = {
  'in the handshake': {
    before: (proxy) => proxy.stall(),
    reach: (_, proxy) => until(() => proxy.openSockets === 2),
  },
  'between two tries': {
    before: (proxy) => proxy.refuse(),
    reach: (child) => child.waitForLine('publishing connection did not open'),
  },
  'on a connection that has gone silent': {
    reach: (child, proxy) => consuming(child).then(() => proxy.stall()),
  },
  'on a sound connection': { reach: consuming },
};

test.each(Object.keys(moments))('closed repeatedly %s, the process exits by itself', async (moment) => {
  const proxy = await startProxy();
  moments[moment]!.before?.(proxy);
  const env = { RABBITMQ_URL: proxy.url, SHUTDOWN_TIMEOUT_MS: moment.includes('silent') ? '500' : '60000' };
  const child = await spawnApp('test/fixtures/closing-app.ts', { env });
  await child.waitForLine('booted');
  await moments[moment]!.reach(child, proxy);

  child.child.stdin.end();

  expect(await child.exited).toEqual({ code: 0, signal: null });
  expect(child.lines()).toContain('closed');
  expect(child.lines()).toContain(moment.includes('sound') ? 'publish confirmed' : 'publish CLOSED');
  expect(child.stderr).toBe('');
  await expect.poll(() => proxy.openSockets).toBe(0);
});
