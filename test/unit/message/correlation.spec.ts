import { Consumer, Outcome, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { mergeMap, retry } from 'rxjs';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/in-memory.js';
import { fail, recorder } from '../../support/recorder.js';

test('the id is the property, else the header, else new; on a request the header comes first', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs' }));
  const [, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  const [headers, correlationId] = [{ 'X-Correlation-Id': 'header' }, 'property'];
  const cases = [
    { headers, correlationId },
    { headers },
    { headers, correlationId, replyTo: 'r' },
    { correlationId, replyTo: 'r' },
    {},
  ];
  for (const properties of cases) await raw.send('jobs', {}, properties);
  await expect
    .poll(() => Worker.runs.map(({ ctx }) => ctx.correlationId))
    .toEqual(['property', 'header', 'header', 'property', expect.stringMatching(/^[\da-f-]{36}$/)]);
});

test.each(['await', 'operators'])(
  'what a handler calls and publishes inherits its id, through %s',
  async (style) => {
    const tried = new Set<string>();
    const Server = recorder(
      RpcHandler({ queue: 'price' }),
      (id) => tried.has(id) || (tried.add(id), fail()),
      'Server',
    );
    const Worker = recorder(Consumer({ queue: 'jobs' }), async (id) => {
      const [call, publisher] = [app.get(RpcClient).call('price', id).pipe(retry(1)), app.get(Publisher)];
      const send = () => publisher.send('out', id);
      await (style === 'await' ? call.then(send).then(send) : call.pipe(mergeMap(send), mergeMap(send)));
    });
    const [app, raw] = [await bootApp({ providers: [Server, Worker] }), await rawClient()];
    await raw.declareQueue('out');
    for (const id of ['a', 'b', 'c']) await app.get(Publisher).send('jobs', id, { correlationId: id });

    const sent = await raw.takeMany('out', 6);
    expect(sent.map(({ properties }) => properties.correlationId)).toEqual(sent.map(({ text }) => text));
    expect(Server.runs.map(({ ctx }) => ctx.correlationId)).toEqual(Server.payloads());
    const outside = await app.get(Publisher).send('out', {});
    expect(outside.correlationId).toBe(outside.messageId);
  },
);

test('what a failure policy publishes inherits the id of the message that failed', async () => {
  const report = async () => (await app.get(Publisher).send('out', {}), Outcome.ack());
  const Worker = recorder(
    Consumer({
      queue: 'jobs',
      concurrency: 1,
      timeoutMs: 100,
      onError: report,
      onTimeout: report,
      onMalformed: report,
    }),
    async (how) => (how === 1 ? fail() : new Promise(() => {})),
  );
  const [app, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  await raw.declareQueue('out');
  const bodies = { error: 1, timeout: 2, again: 2, malformed: '{' };
  for (const [correlationId, body] of Object.entries(bodies)) await raw.send('jobs', body, { correlationId });
  const reports = await raw.takeMany('out', 4);
  expect(new Set(reports.map(({ properties }) => properties.correlationId))).toEqual(
    new Set(Object.keys(bodies)),
  );
});
