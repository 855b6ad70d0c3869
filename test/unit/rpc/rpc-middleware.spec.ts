import { setTimeout as sleep } from 'node:timers/promises';
import { type Envelope, type RabbitMiddleware, RpcError, RpcHandler } from 'nestjs-warren';
import { lastValueFrom, range, toArray } from 'rxjs';
import { expect, test } from 'vitest';
import { serve, stopTime } from '../../support/in-memory.js';
import { errorOf, fail } from '../../support/recorder.js';
import { counter, drain, numbers } from '../../support/rpc.js';

const echo = RpcHandler({ queue: 'echo' });
const scramble = (envelope: Envelope) => ({
  ...envelope,
  body: Buffer.from(envelope.body.map((byte) => ~byte)),
});

test('requests, results and failures pass both hooks once, and control messages pass neither', async () => {
  const seen: string[] = [];
  const middleware: RabbitMiddleware = {
    outgoing: (envelope, { kind }) => (seen.push(`out ${kind}`), scramble(envelope)),
    incoming: (envelope, { kind, queue }) => (seen.push(`in ${kind} ${queue}`), scramble(envelope)),
  };
  const handle = (n: number) => (n < 0 ? Promise.reject(new RpcError('NEGATIVE', 'no')) : counter().count(n));
  const { rpc } = await serve(echo, handle, { middleware: [middleware] });

  expect(await rpc.call('echo', 2)).toBe(1);
  expect(seen.splice(0)).toEqual(['out request', 'in request echo', 'out reply', 'in reply undefined']);
  expect(await drain(rpc.iterate('echo', 3, { window: 1 }))).toEqual({ values: [0, 1, 2] });
  expect(seen).toHaveLength(2 + 2 * 4);
  expect((await errorOf(rpc.call('echo', -1))).remote?.code).toBe('NEGATIVE');
});

test('a stream keeps its order through hooks that take longer for earlier values', async () => {
  const unevenly = async (envelope: Envelope) => {
    await sleep(6 - 2 * (Number(envelope.properties.headers?.['X-Rpc-Seq'] ?? 0) % 4));
    return scramble(envelope);
  };
  const middleware = [{ outgoing: unevenly, incoming: unevenly }];
  const { rpc } = await serve(echo, (to) => range(0, to), { middleware });

  expect(await lastValueFrom(rpc.stream('echo', 23).pipe(toArray()))).toEqual(numbers(23));
  expect(await drain(rpc.iterate('echo', 23, { window: 5 }))).toEqual({ values: numbers(23) });
});

test('a hook that throws fails that call alone, and says where', async () => {
  const breakOn =
    (way: string) =>
    (envelope: Envelope, { kind }: { kind: string }) =>
      envelope.body.includes(`${way} ${kind}`) ? Promise.reject(new Error('no key')) : undefined;
  const middleware = [{ outgoing: breakOn('out'), incoming: breakOn('in') }];
  const { rpc, app } = await serve(echo, (value) => (Array.isArray(value) ? each(value) : value), {
    middleware,
  });
  async function* each(values: unknown[]) {
    yield* values;
  }

  expect(await errorOf(rpc.call('echo', 'out request'))).toMatchObject({ maybeDelivered: false });
  expect((await errorOf(rpc.call('echo', 'out reply'))).remote?.code).toBe('INTERNAL');
  expect(await errorOf(rpc.call('echo', 'in reply'))).toMatchObject({
    code: 'INVALID_REPLY',
    message: expect.stringMatching(/no key/),
  });
  expect(await drain(rpc.iterate('echo', ['a', 'out reply', 'b']))).toMatchObject({
    values: ['a'],
    error: { remote: { code: 'INTERNAL' } },
  });
  expect(await rpc.call('echo', 'fine')).toBe('fine');
  expect(app.logs.lines('error').join()).toContain('in the outgoing middleware: no key');
});

test('a hook that hangs on a reply is bounded, and its signal is aborted', async () => {
  let hookSignal: AbortSignal | undefined;
  const middleware: RabbitMiddleware = {
    outgoing: ({ body }, { kind }) =>
      kind === 'reply' && body.includes('out') ? new Promise(() => {}) : undefined,
    incoming({ body }, { kind, signal }) {
      if (kind !== 'reply' || !body.includes('"in"')) return undefined;
      hookSignal = signal;
      return new Promise(() => {});
    },
  };
  const { rpc } = await serve(echo, (value) => value, {
    middleware: [middleware],
    publisher: { timeoutMs: 2000 },
  });
  const pass = stopTime();

  const [out, into] = await Promise.all([
    errorOf(rpc.call('echo', 'out')),
    errorOf(rpc.call('echo', 'in', { timeoutMs: 2000 })),
    pass(2000),
  ]);

  expect([out.remote?.code, into.code, hookSignal?.reason]).toEqual(['INTERNAL', 'RPC_TIMEOUT', into]);
});

test('maxMessageBytes applies to the reply that travels, not to the one that middleware keeps aside', async () => {
  let kept: Buffer | undefined;
  const middleware: RabbitMiddleware = {
    outgoing(envelope) {
      if (envelope.body.includes('xx')) [kept, envelope.body] = [envelope.body, Buffer.from('kept')];
    },
    incoming(envelope) {
      if (String(envelope.body) === 'kept') envelope.body = kept ?? fail();
    },
  };
  const { rpc } = await serve(echo, (letter) => letter.repeat(5000), {
    middleware: [middleware],
    maxMessageBytes: 1000,
  });

  expect(await rpc.call('echo', 'x')).toHaveLength(5000);
  expect((await errorOf(rpc.call('echo', 'y'))).remote?.code).toBe('INTERNAL');
});
