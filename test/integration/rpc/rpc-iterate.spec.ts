import { RpcClient, RpcHandler } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { bootApp, TestClock, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';
import { recorder } from '../../support/recorder.js';
import { counter, drain, serve, watchLeftovers } from '../../support/rpc.js';

const rows = (options = {}) => RpcHandler({ queue: 'rows', concurrency: 1, ...options });
/** Outlives its calls, as a signal for the whole app does. */
const { signal } = new AbortController();
const begin = (rpc: RpcClient, to: number, options = {}) =>
  rpc.iterate<number>('rows', to, { signal, ...options })[Symbol.asyncIterator]();

describe('both ends stop, and nothing is left, when', () => {
  test('the caller shuts down', async () => {
    const source = counter();
    const { app: server, Server } = await serve(rows(), source.count);
    const app = await bootApp();
    const expectNothingLeft = watchLeftovers();
    const reader = begin(app.get(RpcClient), 1e9, { window: 5, timeoutMs: 600_000 });
    await reader.next();

    await app.close();

    expect((await drain(reader)).error.code).toBe('CLOSED');
    await expectNothingLeft(server);
    expect([source.ended, Server.runs[0]!.ctx.signal.reason.code]).toEqual([1, 'ABORTED']);
    expect(app.logs.lines('warn', 'error')).toEqual([]);
  });

  test('the caller vanishes', async () => {
    const [source, clock] = [counter(), new TestClock()];
    const Server = recorder(rows(), source.count);
    const app = await bootApp({ providers: [Server], clock });
    const { app: caller, proxy } = await bootWithOutages();
    const expectNothingLeft = watchLeftovers();
    await begin(caller.get(RpcClient), 1e9, { window: 5, timeoutMs: 60_000 }).next();

    proxy.refuse();
    await clock.advance(60_000);

    await until(() => source.ended === 1);
    expect(Server.runs[0]!.ctx.signal.reason.message).toContain('heard nothing from the caller for 60000 ms');
    await proxy.resume();
    await expectNothingLeft(app);
    expect(await drain(app.get(RpcClient).iterate('rows', 2))).toEqual({ values: [0, 1] });
  });

  test('the server vanishes while it waits for credit', async () => {
    const clock = new TestClock();
    const { app: server, proxy } = await bootWithOutages({ providers: [recorder(rows(), counter().count)] });
    const app = await bootApp({ clock });
    const expectNothingLeft = watchLeftovers();
    const reader = begin(app.get(RpcClient), 1e9, { window: 5, timeoutMs: 60_000 });
    await reader.next();

    proxy.refuse();
    await server.close();

    expect((await clock.hurry(1000, drain(reader))).error.code).toBe('RPC_TIMEOUT');
    await expectNothingLeft(app);
  });

  test('the caller is cut off', async () => {
    const source = counter();
    const { app: server } = await serve(rows(), source.count);
    const { app, outage } = await bootWithOutages();
    const expectNothingLeft = watchLeftovers();
    const reader = begin(app.get(RpcClient), 1e9, { window: 5, timeoutMs: 600_000 });
    await reader.next();

    await outage();

    expect((await drain(reader)).error.code).toBe('CONNECTION_LOST');
    await expectNothingLeft(app, server);
    expect(source.ended).toBe(1);
  });

  test('the server is cut off, and the broker delivers the request again', async () => {
    const source = counter();
    const { app: server, outage } = await bootWithOutages({ providers: [recorder(rows(), source.count)] });
    const app = await bootApp();
    const expectNothingLeft = watchLeftovers();
    const reader = begin(app.get(RpcClient), 1e9, { window: 5, timeoutMs: 600_000 });
    await reader.next();

    await outage();

    const { values, error } = await drain(reader);
    expect(values).toEqual(values.map((_, at) => at + 1));
    expect(error).toMatchObject({
      code: 'CONNECTION_LOST',
      message: expect.stringMatching(/its server was lost/),
    });
    await expectNothingLeft(app, server);
    await until(() => source.ended === 2);
  });
});
