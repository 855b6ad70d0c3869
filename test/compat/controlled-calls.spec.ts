import { once } from 'node:events';
import type { MessageContext } from 'nestjs-warren';
import { lastValueFrom, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { bootInstance, BOTH_DIRECTIONS } from './instance.js';
import { RELEASED, type Version } from './projects.js';

const numbers = (count: number) => Array.from({ length: count }, (_, index) => index);

/** A server with one slot for each handler. The first release does not know `cancellable`. */
async function bootServer(version: Version) {
  const gate = new EventTarget();
  const events: string[] = [];
  const signals: AbortSignal[] = [];
  const options = { concurrency: 1, ...(version !== 'first' && { cancellable: true }) };
  await bootInstance(version, ({ RpcError, RpcHandler }) => {
    class Server {
      @RpcHandler({ queue: 'search', ...options })
      async search(words: string, { signal }: MessageContext) {
        signals.push(signal);
        events.push(`began ${words}`);
        if (words === 'slow') await once(gate, 'open');
        events.push(`${signal.aborted ? 'aborted' : 'answered'} ${words}`);
        return words.toUpperCase();
      }

      @RpcHandler({ queue: 'rows', ...options })
      async *rows({ count, thenFail }: { count: number; thenFail?: boolean }) {
        yield* numbers(count);
        if (thenFail) throw new RpcError('DISK', 'the disk is gone');
      }
    }
    return [Server];
  });
  return { events, signals, openGate: () => gate.dispatchEvent(new Event('open')) };
}

describe.each<[Version, Version, object]>([
  ['current', 'first', { cancellable: true }],
  ['first', 'current', {}],
])('when only one side can cancel, a %s caller of a %s server', (callerVersion, serverVersion, options) => {
  test('gets answers and streams as before', async () => {
    const [{ rpc }] = await Promise.all([bootInstance(callerVersion), bootServer(serverVersion)]);

    expect(await rpc.call('search', 'hay', options)).toBe('HAY');
    expect(await lastValueFrom(rpc.stream('rows', { count: 500 }, options).pipe(toArray()))).toEqual(
      numbers(500),
    );
  });

  test('can abort, while the handler runs to its end and the next call works', async () => {
    const [{ rpc }, server] = await Promise.all([bootInstance(callerVersion), bootServer(serverVersion)]);
    const leaving = new AbortController();
    const outcome = rpc
      .call('search', 'slow', { ...options, signal: leaving.signal })
      .catch((error) => error);
    await until(() => server.events.includes('began slow'));

    leaving.abort();
    expect(await outcome).toMatchObject({ code: 'ABORTED' });
    // A round trip through the server, which a cancel would have had time to make too.
    await rpc.call('rows', { count: 1 });
    server.openGate();

    expect(await rpc.call('search', 'next', options)).toBe('NEXT');
    expect(server.events).toEqual(['began slow', 'answered slow', 'began next', 'answered next']);
  });
});

test.each(BOTH_DIRECTIONS.filter((versions) => versions.includes('last')))(
  'a %s caller cancels a call on a %s server',
  async (callerVersion, serverVersion) => {
    const [{ rpc }, server] = await Promise.all([bootInstance(callerVersion), bootServer(serverVersion)]);
    const leaving = new AbortController();
    const outcome = rpc
      .call('search', 'slow', { cancellable: true, signal: leaving.signal })
      .catch((error) => error);
    await until(() => server.events.includes('began slow'));

    leaving.abort();

    expect(await outcome).toMatchObject({ code: 'ABORTED' });
    await until(() => server.signals[0]!.aborted);
    server.openGate();
    expect(await rpc.call('search', 'next', { cancellable: true })).toBe('NEXT');
  },
);

test.each(RELEASED)(
  '`iterate` reads a server of the %s release to the end, to an error, or in part',
  async (release) => {
    const [{ rpc }] = await Promise.all([bootInstance('current'), bootServer(release)]);
    const read = async (request: object, limit = Infinity, rows: unknown[] = []) => {
      for await (const row of rpc.iterate('rows', request, { window: 5 }))
        if (rows.push(row) === limit) break;
      return rows;
    };
    const beforeTheError: unknown[] = [];

    expect(await read({ count: 500 }, 3)).toEqual(numbers(3));
    expect(await read({ count: 500 })).toEqual(numbers(500));
    expect(await read({ count: 0 })).toEqual([]);
    await expect(read({ count: 2, thenFail: true }, Infinity, beforeTheError)).rejects.toMatchObject({
      remote: { code: 'DISK' },
    });
    expect(beforeTheError).toEqual([0, 1]);
  },
);
