import { defineRpc, RpcHandler } from 'nestjs-warren';
import { lastValueFrom, range } from 'rxjs';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { serve, stopTime } from '../../support/in-memory.js';
import { errorOf } from '../../support/recorder.js';
import { counter, drain } from '../../support/rpc.js';

test('a stream takes a burst of more values than maxBuffered', async () => {
  const { rpc } = await serve(RpcHandler({ queue: 'rows' }), () => range(0, 500), {
    publisher: { maxBuffered: 10 },
  });
  expect(await lastValueFrom(rpc.stream('rows', 0))).toBe(499);
});

test('replies behind a schema that never decides are bounded, and the error names the schema', async () => {
  const Rows = defineRpc('rows', { response: z.number().refine(() => new Promise(() => {})) });
  const options = { publisher: { maxBufferedBytes: 5000 } };
  const { rpc } = await serve(RpcHandler({ queue: 'rows' }), counter().count, options);
  const pass = stopTime();

  const [full, called, iterated] = await Promise.all([
    errorOf(lastValueFrom(rpc.stream(Rows, 100))),
    errorOf(rpc.call(Rows, 1, { timeoutMs: 2000 })),
    drain(rpc.iterate(Rows, 1000, { timeoutMs: 2000 })),
    pass(2000),
  ]);

  expect(full).toMatchObject({ code: 'BUFFER_FULL', message: expect.stringMatching(/wait for the schema/) });
  for (const error of [called, iterated.error])
    expect(error).toMatchObject({
      code: 'RPC_TIMEOUT',
      message: expect.stringMatching(/a reply came, but its schema/),
    });
});
