import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { startProxy, testVhost, until } from '../../support/index.js';
import { watchedApp } from '../../support/watched-app.js';

test('notices tell the story of an outage for each connection, and hold no password', async () => {
  const user = await (await testVhost()).addUser();
  const proxy = await startProxy(user.url);
  const { app, notices, seen } = await watchedApp({
    url: proxy.url,
    recovery: { initialMs: 5, maxMs: 20 },
  });

  proxy.refuse();
  await until(() => seen('recovering').length >= 20);
  await proxy.resume();
  await until(() => seen('recovered').length === 2);

  for (const role of ['consuming', 'publishing']) {
    const story = notices.filter((notice) => 'role' in notice && notice.role === role);
    expect([...story.slice(0, 3), ...story.slice(-2)]).toMatchObject([
      { type: 'disconnected', connection: 'default', error: { code: 'CONNECTION_LOST' } },
      { type: 'recovering', attempt: 1 },
      { type: 'recovering', attempt: 2, error: { code: 'UNREACHABLE' } },
      { type: 'connected', endpoint: expect.stringContaining(`amqp://127.0.0.1:${proxy.port}/`) },
      { type: 'recovered', downtimeMs: expect.any(Number) },
    ]);
    expect(app.logs.matching(new RegExp(`${role} connection did not open.*ECONNREFUSED`))).toHaveLength(1);
  }
  expect(inspect([notices, app.logs.lines()], { depth: 10 })).not.toContain(user.password);
});
