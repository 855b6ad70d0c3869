import type { Type } from '@nestjs/common';
import {
  Consumer,
  defineEvent,
  defineQueue,
  defineRpc,
  EventHandler,
  RabbitModule,
  RpcHandler,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootModule } from '../../support/boot-app.js';
import { errorOf, recorder } from '../../support/recorder.js';

/** What a boot reports. With startup disabled, it needs no broker. */
async function problemsOf(options: object, providers: Type[] = []) {
  const root = RabbitModule.forRoot({ startup: 'disabled', serviceName: 'shop', ...options });
  const error = await errorOf(bootModule({ imports: [root], providers }));
  expect(error.code).toBe('CONFIG');
  return error.message.split('\n  - ').slice(1);
}
const handlers = (...decorators: Parameters<typeof recorder>[0][]) =>
  decorators.map((decorator, index) => recorder(decorator, undefined, 'AB'[index]));

const Jobs = defineQueue('jobs');
const Created = defineEvent('created', { exchange: 'orders' });
const bindings = [{ exchange: 'x', routingKeys: ['k'] }];
const missing = undefined as never;

test('the problems of options and handlers are reported together, and none quotes a secret', async () => {
  const problems = await problemsOf(
    {
      url: 'http://user:hunter2@localhost',
      heartbeat: 5,
      publisher: { channels: 'hunter2' },
      declare: 'yes',
    },
    handlers(Consumer({ queue: 'a', concurrency: 0 }), RpcHandler({ queue: 'b', onError: 'ack' } as object)),
  );
  expect(problems).toEqual([
    'heartbeat is not an option; did you mean heartbeatSeconds?',
    'publisher.channels must be a whole number from 1 to 256',
    "declare must be one of 'assert', 'check', 'off'",
    'url must start with amqp:// or amqps://',
    'A.handle: concurrency must be a whole number from 1 to 65535',
    expect.stringContaining('B.handle: onError is not an option'),
  ]);
});

test.each([
  ['an undefined queue', [Consumer({ queue: undefined })], /^A.handle: queue is missing or undefined/],
  ['an empty queue name', [Consumer({ queue: '' })], /^A.handle: queue must be a name/],
  ['an undefined RPC queue', [RpcHandler({ queue: undefined })], /^A.handle: queue is missing/],
  ['an undefined contract', [Consumer(missing)], /^A.handle: .*circular import/],
  [
    'an undefined contract in a list',
    [EventHandler([Created, missing], { queue: 'q' })],
    /^A.handle: .*circular/,
  ],
  [
    'a contract with an undefined name',
    [Consumer(defineQueue(missing))],
    /^A.handle: the name in defineQueue/,
  ],
  [
    'a contract with an undefined schema',
    [Consumer(defineQueue('q', { payload: missing }))],
    /payload is undefined/,
  ],
  [
    'an undefined exchange',
    [EventHandler({ exchange: undefined, pattern: '#' })],
    /^A.handle: exchange is missing/,
  ],
  ['a contract of another kind', [Consumer(defineRpc('sum') as never)], /"sum" is for @RpcHandler/],
  [
    'queueOptions beside a contract',
    [Consumer(Jobs, { queueOptions: {} } as object)],
    /comes from the contract/,
  ],
  ['an unknown connection', [Consumer(Jobs, { connection: 'eu' })], /^A.handle: there is no connection "eu"/],
  ['an unknown content type', [Consumer(Jobs, { contentType: 'a/b' })], /no codec reads/],
  ['parking in its own queue', [Consumer(Jobs, { poison: { queue: 'jobs' } })], /own queue/],
  [
    'a list of events without a queue',
    [EventHandler([Created, defineEvent('b', { exchange: 'x' })])],
    /set queue/,
  ],
  ['a broadcast with a group', [EventHandler(Created, { broadcast: true, group: 'g' })], /remove group/],
  [
    'one derived name for two',
    [EventHandler(Created), EventHandler(Created)],
    /^B.handle: A.handle .*set group/,
  ],
  ['two fallbacks', [Consumer(Jobs), Consumer(Jobs)], /^A.handle and B.handle both take/],
  ['two for one key', [Consumer(Jobs, { bindings }), Consumer(Jobs, { bindings })], /both take "k"/],
  [
    'two concurrencies',
    [Consumer(Jobs, { bindings, concurrency: 2 }), Consumer(Jobs)],
    /differ in concurrency/,
  ],
  [
    'two types for one queue',
    [
      Consumer({ queue: 'q', bindings, queueOptions: { type: 'classic' } }),
      Consumer({ queue: 'q', queueOptions: { type: 'quorum' } }),
    ],
    /describe queue "q" differently/,
  ],
])('%s fails boot', async (_, decorators, problem) => {
  expect(await problemsOf({}, handlers(...decorators))).toEqual([expect.stringMatching(problem)]);
});

test.each([
  [{ startup: 'wait' }, /^url is missing/],
  [{ serviceName: undefined }, /^B.handle: .*serviceName/],
  [{ handlers: { 'A.handle': { queue: 'prod.jobs' } } }, /^A.handle: .*names option/],
  [{ handlers: { 'B.handle': { exchange: 'prod.orders' } } }, /^B.handle: .*names option/],
  [{ handlers: { 'A.handel': {} } }, /matches no handler; their names are: A.handle, B.handle/],
  [{ handlers: { 'A.handle': { prefetch: 'lots' } } }, /^handlers.A.handle.prefetch must be/],
  [{ consumers: { retry: { delaysMs: [] } } }, /^consumers.retry.delaysMs must be a list that is not empty/],
  [
    { topology: { bindings: [{ exchange: 'x' }] } },
    /^topology.bindings\[0\] must have either queue or toExchange/,
  ],
])('the options %j fail boot', async (options, problem) => {
  const problems = await problemsOf(options, handlers(Consumer(Jobs), EventHandler(Created)));
  expect(problems).toEqual([expect.stringMatching(problem)]);
});

test('forFeature needs a forRoot, and two forRoots need two names', async () => {
  const alone = await errorOf(bootModule({ imports: [RabbitModule.forFeature({})] }));
  expect(alone.message).toContain('import RabbitModule.forRoot');
  const imports = [1, 2].map(() => RabbitModule.forRoot({ startup: 'disabled' }));
  expect((await errorOf(bootModule({ imports }))).message).toContain('Two forRoot calls');
});
