import { Injectable } from '@nestjs/common';
import { defineRpc, RpcClient, RpcError, RpcHandler } from 'nestjs-warren';
import { lastValueFrom, range, Subject, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, outage, rawClient, stopTime } from '../../support/in-memory.js';
import { until } from '../../support/index.js';

const Count = defineRpc('count', { request: z.number(), response: z.number() });

@Injectable()
class Streams {
  readonly ticks = new Subject<number>();

  @RpcHandler(Count)
  count(to: number) {
    return range(0, to);
  }

  @RpcHandler({ queue: 'pages' })
  async *pages(fail: boolean) {
    yield* ['a', null, 0];
    if (fail) throw new RpcError('GONE', 'the rest is gone');
  }

  @RpcHandler({ queue: 'one' })
  one() {
    return 'only';
  }

  @RpcHandler({ queue: 'ticks' })
  tick() {
    return this.ticks;
  }
}

describe('rpc.stream', () => {
  test('emits each value of an observable, an async iterable or a plain result', async () => {
    const rpc = (await bootApp({ providers: [Streams] })).get(RpcClient);
    const all = (queue: string, request: unknown) =>
      lastValueFrom(rpc.stream(queue, request).pipe(toArray()));

    expect(await lastValueFrom(rpc.stream(Count, 500).pipe(toArray()))).toEqual([...Array(500).keys()]);
    expect(await all('count', 0)).toEqual([]);
    expect(await all('pages', false)).toEqual(['a', null, 0]);
    expect(await all('one', 0)).toEqual(['only']);
    expect(await rpc.call(Count, 3)).toBe(2);
    expect('then' in rpc.stream(Count, 1)).toBe(false);

    const seen: unknown[] = [];
    await expect(rpc.stream('pages', true).forEach((page) => seen.push(page))).rejects.toMatchObject({
      code: 'REMOTE_ERROR',
      remote: { code: 'GONE' },
    });
    expect(seen).toEqual(['a', null, 0]);
  });

  test('fails on a gap, and on a silence of timeoutMs', async () => {
    const [rpc, raw] = [(await bootApp()).get(RpcClient), await rawClient()];
    await raw.declareQueue('foreign');
    const pass = stopTime();
    const answered = async (timeoutMs: number, ...places: number[]) => {
      const seen: unknown[] = [];
      const ended = rpc.stream('foreign', 0, { timeoutMs }).forEach((value) => seen.push(value));
      const code = ended.catch((error) => error.code);
      const { properties, headers } = await raw.take('foreign');
      expect(headers['X-Rpc-Stream']).toBe(true);
      const { replyTo, correlationId } = properties;
      for (const n of places) await raw.send(replyTo, n, { correlationId, headers: { 'X-Rpc-Seq': n } });
      await pass(3000);
      return [await code, seen];
    };

    expect(await answered(30_000, 0, 2)).toEqual(['INVALID_REPLY', [0]]);
    expect(await answered(3000, 0, 1)).toEqual(['RPC_TIMEOUT', [0, 1]]);
  });

  test('outlasts timeoutMs while values keep coming, fails at a cut, and works after it', async () => {
    const app = await bootApp({ providers: [Streams] });
    const [rpc, { ticks }] = [app.get(RpcClient), app.get(Streams)];
    const pass = stopTime();
    const seen: unknown[] = [];
    const ended = rpc.stream('ticks', 0, { timeoutMs: 2500 }).forEach((tick) => seen.push(tick));
    const code = ended.catch((error) => error.code);
    await until(() => ticks.observed);
    for (const tick of [1, 2, 3]) {
      ticks.next(tick);
      await pass(2000);
    }

    const recovered = outage();
    ticks.complete();
    await recovered;

    expect([await code, seen]).toEqual(['CONNECTION_LOST', [1, 2, 3]]);
    expect(await lastValueFrom(rpc.stream(Count, 2).pipe(toArray()))).toEqual([0, 1]);
  });
});
