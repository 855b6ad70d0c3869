import { deflateSync, gzipSync } from 'node:zlib';
import { Injectable } from '@nestjs/common';
import { Consumer, type MessageContext, RpcHandler } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { rawClient, TestClock, until } from '../../support/index.js';
import { proxiedApp, watchedApp } from '../../support/watched-app.js';

class Profile {
  name?: string;
}

@Injectable()
class Handlers {
  readonly runs: { handler: string; payload: any; ctx: MessageContext }[] = [];

  @Consumer({ queue: 'jobs', prefetch: 1, retry: { maxAttempts: 2, delaysMs: [0] } })
  job(payload: any, ctx: MessageContext) {
    this.runs.push({ handler: 'job', payload, ctx });
    if (payload.fail) throw Object.assign(new Error(payload.fail), { name: payload.fail });
  }

  @Consumer({ queue: 'profiles' })
  profile(payload: Profile, ctx: MessageContext) {
    this.runs.push({ handler: 'profile', payload, ctx });
  }

  @Consumer({ queue: 'shared', bindings: [{ exchange: 'public', routingKeys: ['comment'] }] })
  comment(payload: unknown, ctx: MessageContext) {
    this.runs.push({ handler: 'comment', payload, ctx });
  }

  @Consumer({ queue: 'shared', bindings: [{ exchange: 'staff', routingKeys: ['refund'] }] })
  refund(payload: unknown, ctx: MessageContext) {
    this.runs.push({ handler: 'refund', payload, ctx });
  }

  @RpcHandler({ queue: 'echo' })
  echo(payload: unknown, ctx: MessageContext) {
    this.runs.push({ handler: 'echo', payload, ctx });
    return payload;
  }
}

async function setUp(options: Parameters<typeof watchedApp>[0] = {}) {
  const watched = await proxiedApp(options, [Handlers]);
  return { ...watched, raw: await rawClient(), runs: watched.app.get(Handlers).runs };
}

describe('limits', () => {
  test('a body that is too large, too large unpacked or too deep is parked unread', async () => {
    const { raw, runs } = await setUp({ maxMessageBytes: 200_000 });
    const huge = Buffer.alloc(64 * 1024 * 1024, ' ');
    const zipped = gzipSync(huge);
    const nested = (depth: number) => Buffer.from('['.repeat(depth) + ']'.repeat(depth));
    const cases = [
      [huge.subarray(0, 200_001), undefined, 'maxMessageBytes is 200000'],
      [zipped, 'gzip', 'when decompressed'],
      [deflateSync(huge), 'deflate', 'when decompressed'],
      [gzipSync(zipped), 'gzip, gzip', 'when decompressed'],
      [nested(101), undefined, 'more than 100 levels'],
      [nested(100_000), undefined, 'more than 100 levels'],
    ] as const;

    for (const [body, contentEncoding, cause] of cases) {
      await raw.send('jobs', body, { contentEncoding });
      const { content, headers } = await raw.take('jobs.poison');
      expect(content.equals(body)).toBe(true);
      expect(headers).toMatchObject({
        'X-Poison-Reason': 'malformed',
        'X-Poison-Error': expect.stringContaining(cause),
      });
    }
    await raw.send('jobs', nested(100));

    await expect.poll(() => runs.length).toBe(1);
  });

  test('a failing message whose headers are nested 10,000 deep is parked, and holds up no other', async () => {
    const { raw, runs, seen } = await setUp();
    let deep: unknown[] = [];
    for (let depth = 0; depth < 10_000; depth++) deep = [deep];

    await raw.send('jobs', { fail: 'no' }, { headers: { deep, kept: 'yes' } });
    await raw.send('jobs', { next: true });

    expect((await raw.take('jobs.poison')).headers).toMatchObject({
      kept: 'yes',
      'X-Poison-Error': expect.stringContaining('unwritable headers deep'),
    });
    await until(() => runs.some(({ payload }) => payload.next));
    expect(seen('disconnected')).toEqual([]);
  });
});

describe('a __proto__ key', () => {
  test('in a body changes no prototype, in the handler or in a merge that it makes', async () => {
    const { raw, runs } = await setUp();
    const keys = ['"__proto__"', '"\\u005f_proto__"'];
    for (const queue of ['jobs', 'profiles']) {
      for (const key of keys)
        await raw.send(queue, `{"name":"n",${key}:{"admin":true},"in":{${key}:{"admin":true}}}`);
    }
    await until(() => runs.length === 4);

    for (const { handler, payload } of runs) {
      expect(payload.name).toBe('n');
      expect(Object.getPrototypeOf(payload)).toBe((handler === 'job' ? Object : Profile).prototype);
      for (const part of [payload, payload.in]) expect(Object.assign({}, part).admin).toBeUndefined();
    }
    expect(({} as any).admin).toBeUndefined();
  });

  test('in the headers lends them nothing, and the message is still retried and parked', async () => {
    const { raw, runs } = await setUp();
    const headers = JSON.parse('{"__proto__":{"admin":true,"X-Republish-Count":7},"kept":1}');

    await raw.send('jobs', { fail: 'no' }, { headers });

    expect((await raw.take('jobs.poison')).headers.kept).toBe(1);
    expect(runs.map(({ ctx }) => [ctx.attempt, ctx.headers.admin])).toEqual([
      [1, undefined],
      [2, undefined],
    ]);
  });
});

describe('forged headers', () => {
  test('a count buys no extra attempt, and a high one costs only its own message its retries', async () => {
    const { raw, runs } = await setUp();
    const attemptsWith = async (headers: object) => {
      await raw.send('jobs', { fail: 'no' }, { headers });
      await raw.take('jobs.poison');
      return runs.splice(0).map(({ ctx }) => ctx.attempt);
    };

    for (const count of [-1000, 0.5, 'many', '-3', 2 ** 60, true, null, [1], { a: 1 }, Buffer.from('1')]) {
      expect(await attemptsWith({ 'X-Republish-Count': count, 'X-Original-Queue': 'jobs' })).toEqual([1, 2]);
    }
    expect(await attemptsWith({ 'X-Republish-Count': 1000, 'X-Original-Queue': 'jobs' })).toEqual([1001]);
    expect(await attemptsWith({ 'X-Republish-Count': 1000 })).toEqual([1, 2]);
    expect(await attemptsWith({ 'X-Republish-Count': 1000, 'X-Original-Queue': 'other' })).toEqual([1, 2]);
    const suspect = { 'x-delivery-count': 1000, 'X-Crash-Suspect': true, 'X-Original-Queue': 'jobs' };
    expect(await attemptsWith(suspect)).toEqual([1, 2]);
  });

  test('a route does not reach a handler that the exchange is not bound to', async () => {
    const { raw, runs } = await setUp();
    const headers = { 'X-Original-Exchange': 'staff', 'X-Original-Routing-Key': 'refund' };

    await raw.publish('public', 'comment', {}, { headers });
    await raw.publish('public', 'comment', {}, { headers: { ...headers, 'X-Original-Queue': 'shared' } });

    await expect
      .poll(() => runs.map(({ handler, ctx }) => `${handler} ${ctx.exchange} ${ctx.routingKey}`))
      .toEqual(['comment public comment', 'comment public comment']);
  });

  test('a route does not steer a retry into another queue', async () => {
    const { raw, runs } = await setUp();
    const headers = { 'X-Original-Queue': 'profiles', 'X-Original-Routing-Key': 'profiles', CC: ['nowhere'] };

    await raw.send(
      'jobs',
      { fail: 'no' },
      { headers: { ...headers, 'X-Original-Exchange': { not: 'text' } } },
    );

    expect((await raw.take('jobs.poison')).headers['X-Original-Queue']).toBe('jobs');
    expect(runs.map(({ handler, ctx }) => `${handler} ${ctx.routingKey}`)).toEqual(['job jobs', 'job jobs']);
  });
});

describe('a malformed reply address', () => {
  const PREFIX = 'amq.rabbitmq.reply-to';
  const processId = (node: string, tail = Buffer.alloc(12)) =>
    Buffer.concat([Buffer.from([131, 88, 119, node.length]), Buffer.from(node), tail]).toString('base64');
  const addresses = [
    ...'x . .. .junk .junk.junk .!!!.??? .AAAA.AAAA .g2Q=.a .é.é .a.b.c'.split(' '),
    ...['plain', 'reply@1', 'reply@99999999999999999999'].map((node) => `.${processId(node)}.a`),
    `.${processId('reply@1', Buffer.alloc(12, 255))}.a`,
    `.${'A'.repeat(230)}`,
  ].map((suffix) => PREFIX + suffix);

  test('costs the replier neither its connection nor its next answer', async () => {
    const { raw, rpc, runs, seen } = await setUp();

    for (const replyTo of addresses) {
      await raw.send('echo', 1, { replyTo });
      await until(() => runs.some(({ ctx }) => ctx.properties.replyTo === replyTo));
      expect(await rpc.call('echo', replyTo)).toBe(replyTo);
    }

    expect(seen('disconnected')).toEqual([]);
  });

  test('made from a real one does no harm', async () => {
    const { raw, rpc, runs, seen } = await setUp();
    await rpc.call('echo', 0);
    const [pid = '', ...key] = runs[0]!.ctx.properties.replyTo!.slice(PREFIX.length + 1).split('.');
    const impossible = Buffer.from(pid, 'base64');
    impossible.fill(255, impossible.length - 12);

    for (const address of [
      `${impossible.toString('base64')}.${key.join('.')}`,
      `${pid}.\u0301`,
      `${pid}.a`,
    ]) {
      const replyTo = `${PREFIX}.${address}`;
      await raw.send('echo', 1, { replyTo });
      await until(() => runs.some(({ ctx }) => ctx.properties.replyTo === replyTo));
      expect(await rpc.call('echo', address)).toBe(address);
    }

    expect(seen('disconnected')).toEqual([]);
  });

  test('does no harm either when its reply has to wait for a connection', async () => {
    const clock = new TestClock();
    const { raw, rpc, runs, seen, wire } = await setUp({
      recovery: { initialMs: 1500, jitter: false },
      clock,
    });
    clock.runAt(0);
    wire.cut('publishing');
    await until(() => seen('disconnected').length === 1);

    await raw.send('echo', 1, { replyTo: `${PREFIX}.AAAA.AAAA` });
    await until(() => runs.length === 1);
    await clock.advance(1500);
    clock.runAt(1);
    await until(() => seen('recovered').length === 1);

    expect(await rpc.call('echo', 'next')).toBe('next');
    expect(seen('disconnected')).toHaveLength(1);
  });
});

test('no text of a message can start a log line or steer a terminal', async () => {
  const { app, raw } = await setUp({ redactPayload: false });
  const forged = 'x\r\n[Nest] 1 LOG FORGED\n    at FORGED\u2028\u001b[2J\u0085\u202e';

  await raw.send('jobs', { fail: forged }, { messageId: forged, correlationId: forged });
  await raw.send('jobs', forged, { contentType: forged });
  await raw.send('jobs', forged, { contentEncoding: forged });
  await raw.send('shared', {}, { headers: { 'X-Original-Routing-Key': forged } });
  await raw.takeMany('jobs.poison', 3);
  await raw.take('shared.poison');

  const lines = app.logs.matching(/FORGED/i).flatMap((entry) => entry.split('\n'));
  expect(app.logs.matching(/FORGED/i)).toHaveLength(5);
  expect(lines.filter((line) => /^(\[Nest]|\s+at FORGED)/i.test(line))).toEqual([]);
  expect(lines.filter((line) => /[\p{Cc}\u2028\u202e]/u.test(line))).toEqual([]);
});
