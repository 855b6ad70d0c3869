import { Injectable } from '@nestjs/common';
import { Consumer, MessageContext } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/index.js';

const long = (value: string) => ({ '!': 'long', value });

test('64-bit header values from another language survive a retry and parking', async () => {
  const seen: unknown[] = [];
  @Injectable()
  class Handlers {
    @Consumer({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [10] } })
    fail(_: unknown, ctx: MessageContext) {
      seen.push(ctx.headers);
      throw new Error('no');
    }

    @Consumer({ queue: 'jobs.poison' })
    read(_: unknown, ctx: MessageContext) {
      seen.push(ctx.headers);
    }
  }
  await bootApp({ providers: [Handlers], options: { fastPath: true } });
  const headers = {
    text: 'first',
    id: long('9007199254740993'),
    bytes: Buffer.from('l'),
    nested: { ratio: 0.5, times: [1, null, long('-1766613600123456789')] },
    huge: 1e300,
    safe: Number.MAX_SAFE_INTEGER,
  };

  await (
    await rawClient()
  ).send('jobs', {}, { headers, contentType: 'application/json', contentEncoding: 'utf-8' });

  await expect.poll(() => seen).toMatchObject([headers, headers, headers]);
});
