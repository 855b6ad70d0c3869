import { Test } from '@nestjs/testing';
import { Outcome, type RabbitMiddleware, RabbitModule, RpcClient } from 'nestjs-warren';
import { claimCheck, encrypt } from 'nestjs-warren/middleware';
import { RabbitTestingModule, TestBroker } from 'nestjs-warren/testing';
import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';

async function callStub(...middleware: RabbitMiddleware[]) {
  const imports = [RabbitModule.forRoot({ url: 'amqp://unused', middleware }), RabbitTestingModule];
  const app = await Test.createTestingModule({ imports }).compile();
  onTestFinished(() => app.close());
  await app.init();
  await app.get(TestBroker).stubRpc('double', (n: number) => n * 2);
  return await app.get(RpcClient).call('double', 21);
}

test('a stub answers an app that encrypts its bodies and keeps them in a store', async () => {
  const bodies = new Map<string, Buffer>();
  const store = {
    put: async (id: string, body: Buffer) => bodies.set(id, body),
    get: async (id: string) => bodies.get(id),
  };

  const result = await callStub(
    encrypt({ keys: { a: randomBytes(32) }, current: 'a' }),
    claimCheck({ store, overBytes: 0 }),
  );

  expect([result, bodies.size]).toEqual([42, 2]);
});

test("a reply that middleware refuses fails the call with the middleware's reason", async () => {
  const call = callStub({
    incoming(_, { kind }) {
      if (kind === 'reply') throw Outcome.poison('it is unsigned');
    },
  });

  await expect(call).rejects.toThrow(/a middleware refused the reply: it is unsigned$/);
});
