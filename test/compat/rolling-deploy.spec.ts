import type { MessageContext } from 'nestjs-warren';
import { lastValueFrom, range, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { bootInstance, BOTH_DIRECTIONS, type Warren } from './instance.js';
import { RELEASED, type Version } from './projects.js';

const numbers = (count: number) => Array.from({ length: count }, (_, index) => index);

test.each(RELEASED)(
  'the %s release shares a queue, and each side counts the attempts that the other spent',
  async (release) => {
    const versions: Version[] = [release, 'current'];
    const runs: { version: Version; n: number; attempt: number }[] = [];
    const instances = [];
    for (const version of versions) {
      const instance = await bootInstance(version);
      const options = { queue: 'jobs', retry: { maxAttempts: 4, delaysMs: [50, 100] } };
      await instance.consumers.subscribe(options, (n: number, { attempt }: MessageContext) => {
        runs.push({ version, n, attempt });
        if (n % 10 === 0 || attempt < 3) throw new Error('not yet');
      });
      instances.push(instance);
    }
    const [released, current] = [instances[0]!, instances[1]!];

    await Promise.all(numbers(100).map((n) => (n % 3 ? released : current).publisher.send('jobs', n)));
    await until(
      () => released.noticed('poisoned') + current.noticed('poisoned') === 10 && runs.length >= 310,
    );

    const runsOf = (n: number) => runs.filter((run) => run.n === n);
    for (const n of numbers(100))
      expect(runsOf(n).map(({ attempt }) => attempt)).toEqual(n % 10 === 0 ? [1, 2, 3, 4] : [1, 2, 3]);
    for (const [first, second] of [versions, versions.toReversed()]) {
      const handedOver = (n: number) =>
        runsOf(n).some((run, index, all) => run.version === first && all[index + 1]?.version === second);
      expect(numbers(100).some(handedOver)).toBe(true);
    }
    for (const { poison } of instances) expect(await poison.list('jobs')).toMatchObject({ count: 10 });
  },
);

describe.each(BOTH_DIRECTIONS)('a %s instance and a %s one', (first, second) => {
  test('keep a key in order when the second takes over', async () => {
    const seen: [Version, number][] = [];
    const queueOptions = { singleActiveConsumer: true };
    const start = async (version: Version) => {
      const instance = await bootInstance(version);
      const options = { queue: 'entries', queueOptions, orderBy: () => 'account' };
      await instance.consumers.subscribe(options, (n: number) => void seen.push([version, n]));
      return instance;
    };
    const [leaving, staying] = [await start(first), await start(second)];

    for (const n of numbers(40)) {
      await staying.publisher.send('entries', n);
      if (n === 20) await until(() => seen.length > 0).then(leaving.close);
    }

    await expect.poll(() => seen.map(([, n]) => n)).toEqual(numbers(40));
    expect([seen[0]![0], seen.at(-1)![0]]).toEqual([first, second]);
  });
});

const contracts = ({ defineRpc }: Warren) => ({
  Echo: defineRpc<unknown, unknown>('echo'),
  Refuse: defineRpc<string, never>('refuse'),
  Count: defineRpc<number, number>('count'),
  Rows: defineRpc<{ count: number; thenFail?: boolean }, number>('rows'),
});

const bootServer = (version: Version) =>
  bootInstance(version, (warren) => {
    const { Echo, Refuse, Count, Rows } = contracts(warren);
    class Server {
      @warren.RpcHandler(Echo)
      echo(request: unknown) {
        return request;
      }

      @warren.RpcHandler(Refuse)
      refuse(sku: string): never {
        throw new warren.RpcError('SOLD_OUT', 'none left', { sku });
      }

      @warren.RpcHandler(Count)
      count(count: number) {
        return range(0, count);
      }

      @warren.RpcHandler(Rows)
      async *rows({ count, thenFail }: { count: number; thenFail?: boolean }) {
        yield* numbers(count);
        if (thenFail) throw new warren.RpcError('DISK', 'the disk is gone');
      }
    }
    return [Server];
  });

describe.each(BOTH_DIRECTIONS)('a %s caller of a %s server', (callerVersion, serverVersion) => {
  async function connect() {
    const [{ rpc, warren }] = await Promise.all([bootInstance(callerVersion), bootServer(serverVersion)]);
    return { rpc, ...contracts(warren) };
  }

  test('gets values and errors', async () => {
    const { rpc, Echo, Refuse } = await connect();

    for (const value of [{ sku: 'hay' }, 'text', 0, null, undefined, Buffer.from([0, 255])])
      expect(await rpc.call(Echo, value)).toEqual(value);
    await expect(rpc.call(Refuse, 'hay')).rejects.toMatchObject({
      code: 'REMOTE_ERROR',
      remote: { code: 'SOLD_OUT', message: 'none left', details: { sku: 'hay' } },
    });
  });

  test('gets streams to their end or their error', async () => {
    const { rpc, Count, Rows } = await connect();
    const values: number[] = [];

    expect(await lastValueFrom(rpc.stream(Count, 300).pipe(toArray()))).toEqual(numbers(300));
    expect(await lastValueFrom(rpc.stream(Rows, { count: 300 }).pipe(toArray()))).toEqual(numbers(300));
    expect(await lastValueFrom(rpc.stream(Rows, { count: 0 }).pipe(toArray()))).toEqual([]);
    await expect(
      rpc.stream(Rows, { count: 2, thenFail: true }).forEach((value) => values.push(value)),
    ).rejects.toMatchObject({ remote: { code: 'DISK' } });
    expect(values).toEqual([0, 1]);
  });
});
