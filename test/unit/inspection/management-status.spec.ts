import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { statusLines } from '../../../lib/operations/cli/status-views.js';
import { ManagementApi } from '../../../lib/operations/status/management-api.js';
import { ManagementStatus } from '../../../lib/operations/status/management-status.js';
import { problemsOf } from '../../../lib/operations/status/problems.js';
import type { Status } from '../../../lib/operations/status/status.js';

const problems = (status: Status) => problemsOf({ ...status, now: Date.parse(status.takenAt) });

async function statusFrom(listener: RequestListener, timeoutMs?: number) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/rabbit/api/`;
  return new ManagementStatus(
    new ManagementApi({ url, vhost: '/', username: 'u', password: 'p', timeoutMs }, new Clock()),
  ).read();
}

/** Pages as the management plugin does, and refuses all else as it does for an account with few rights. */
function listing(queues: object[], version?: string): RequestListener {
  return (request, response) => {
    const { pathname, searchParams } = new URL(request.url!, 'http://127.0.0.1');
    if (version && pathname.endsWith('overview'))
      return void response.end(JSON.stringify({ rabbitmq_version: version }));
    if (pathname !== '/rabbit/api/queues/%2F') return void response.writeHead(401).end();
    const [page, size] = [Number(searchParams.get('page')), Number(searchParams.get('page_size'))];
    const items = queues.slice((page - 1) * size, page * size);
    response.end(JSON.stringify({ items, page, page_count: Math.ceil(queues.length / size) }));
  };
}

const queue = (name: string, more: object = {}) => ({
  name,
  type: 'quorum',
  consumers: 1,
  messages: 0,
  messages_ready: 0,
  messages_unacknowledged: 0,
  ...more,
});

test('5,000 queues are read page by page, and one policy on all of them takes a few lines', async () => {
  const policy = { policy: 'tidy', effective_policy_definition: { expires: 60_000 } };
  const queues = Array.from({ length: 2500 }, (_, n) => [
    queue(`q${n}`),
    queue(`q${n}.poison`, { ...policy, consumers: 0, messages: n === 2499 ? 7 : 0 }),
  ]).flat();

  const status = await statusFrom(listing(queues));

  expect(status.queues).toHaveLength(2500);
  expect(status.queues[0]).toMatchObject({ name: 'q2499', parked: 7 });
  expect(status.findings.filter(({ policy }) => policy === 'tidy')).toHaveLength(2500);
  expect(problems(status).map(({ problem }) => problem)).toEqual([
    '7 messages are parked in "q2499.poison".',
    'The policy "tidy" puts messages at risk in 2,500 queues.',
  ]);
  expect(statusLines(status, problems(status), 10).length).toBeLessThan(30);
});

test('a queue that is down needs a person, and one without counts is not taken for empty', async () => {
  const status = await statusFrom(listing([{ name: 'new' }, { name: 'lost', state: 'down' }]));

  expect(status.queues).toMatchObject([
    { name: 'lost', severity: 'critical', ready: null },
    { name: 'new', severity: 'warning', ready: null },
  ]);
});

test('a broker that collects no statistics gives its counts and its policies when it is asked for them', async () => {
  const bare = { name: 'jobs.poison', type: 'classic', policy: 'tidy' };
  const status = await statusFrom((request, response) => {
    const { pathname, searchParams } = new URL(request.url!, 'http://127.0.0.1');
    if (pathname.endsWith('/jobs.poison'))
      return void response.end(JSON.stringify({ ...bare, effective_policy_definition: { 'max-length': 9 } }));
    const totals = searchParams.get('enable_queue_totals') === 'true' && { messages: 2, messages_ready: 2 };
    listing([
      { name: 'jobs', type: 'classic', ...totals },
      { ...bare, ...totals },
    ])(request, response);
  });

  expect(status.queues).toMatchObject([{ name: 'jobs', ready: 2, parked: 2, consumers: null }]);
  expect(status.findings.map(({ kind }) => kind)).toEqual(['parked', 'length-limit']);
  expect(status.notes.join()).toContain('consumers');
});

test('messages that a deleted work queue has left behind are found', async () => {
  const status = await statusFrom(listing([queue('gone.poison', { messages: 2 }), queue('empty.poison')]));

  expect(status.findings.map(({ kind, queue }) => `${kind} ${queue}`)).toEqual([
    'parked gone',
    'missing gone',
  ]);
});

test('a stream shows for its parked messages, and is neither missing nor a backlog', async () => {
  const stream = {
    type: 'stream',
    consumers: 0,
    messages: 9,
    messages_ready: 9,
    arguments: { 'x-max-length-bytes': 99 },
  };
  const status = await statusFrom(
    listing([
      queue('log', stream),
      queue('log.poison', { messages: 2 }),
      queue('log.replay.shop.read'),
      queue('unread', stream),
    ]),
  );

  expect(status.queues).toMatchObject([{ name: 'log', isStream: true, ready: null, parked: 2 }]);
  expect(status.findings.map(({ kind }) => kind)).toEqual(['parked']);
});

test.each([
  ['3.13.7', { arguments: { 'x-delivery-limit': -1 } }, ['critical delivery-limit']],
  [
    '3.10.8',
    { policy: 'p', effective_policy_definition: { 'delivery-limit': -1 } },
    ['critical delivery-limit'],
  ],
  ['4.2.5', { arguments: { 'x-delivery-limit': -1 } }, []],
  [
    '4.3.0',
    { arguments: { 'x-delivery-limit': -1, 'x-delayed-retry-type': 'all' } },
    ['warning delayed-retry'],
  ],
])('on RabbitMQ %s, a queue with %j has the findings %j', async (version, settings, findings) => {
  const status = await statusFrom(listing([queue('jobs', settings)], version));

  expect(status.findings.map(({ severity, kind }) => `${severity} ${kind}`)).toEqual(findings);
});

test.each<[string, RequestListener, string]>([
  ['a web page', (_, response) => response.end('<html>'), "is not RabbitMQ's management API"],
  ['a redirect', (_, response) => response.writeHead(302, { location: '/login' }).end(), 'status 302'],
  ['a missing vhost', (_, response) => response.writeHead(404).end(), 'has no vhost "/"'],
])('%s in place of the API is an error that says so', async (_, listener, words) => {
  await expect(statusFrom(listener)).rejects.toThrow(words);
});

test('a server that never answers is given up on', async () => {
  await expect(statusFrom(() => {}, 50)).rejects.toThrow('did not answer within 50 ms');
});

test('deferred queues count towards their work queue, and are no work queues themselves', async () => {
  const deferred = { messages: 9, messages_ready: 7, messages_unacknowledged: 2 };
  const status = await statusFrom(
    listing([
      queue('jobs', { messages: 1, messages_ready: 1 }),
      queue('jobs.deferred.0'),
      queue('jobs.deferred.3', deferred),
    ]),
  );

  expect(status.queues).toMatchObject([{ name: 'jobs', ready: 8, deferred: 7, unacked: 2 }]);
  expect(statusLines(status, [])[1]).toContain('8 (7 deferred)');
});

/** Samples ten seconds apart, from the oldest value to the newest. The API lists the newest first. */
const details = (values: number[]) => ({
  samples: values.map((sample, at) => ({ sample, timestamp: at * 10_000 })).reverse(),
});
const rising = (count: number) => Array.from({ length: count }, (_, at) => 10 + at);
const level = (count: number) => Array<number>(count).fill(7);

test.each([
  ['fills for five minutes without an ack', rising(32), level(32), 'stuck for 5 min', ['critical stuck']],
  [
    'got its last ack a minute ago',
    rising(32),
    [...rising(24), ...level(8)],
    'stuck for 1 min',
    ['warning stuck'],
  ],
  ['fills faster than it is worked off', rising(32), rising(32), 'up 6 in 1 min', []],
  ['drains', rising(32).reverse(), level(32), 'down 6 in 1 min', []],
  ['has only just got its backlog', [...Array(30).fill(0), 9, 9], level(32), 'up 9 in 1 min', []],
])('one reading tells of a queue that %s', async (_, ready, acks, trend, verdicts) => {
  const status = await statusFrom((request, response) => {
    const { pathname } = new URL(request.url!, 'http://127.0.0.1');
    const history = { messages_ready_details: details(ready), message_stats: { ack_details: details(acks) } };
    if (pathname.endsWith('/overview')) response.end('{"rates_mode":"basic"}');
    else if (pathname.endsWith('/jobs')) response.end(JSON.stringify(history));
    else listing([queue('jobs', { messages: 41, messages_ready: 41 })])(request, response);
  });

  expect(problems(status).map(({ severity, kind }) => `${severity} ${kind}`)).toEqual(verdicts);
  expect(statusLines(status, problems(status))[1]).toContain(trend);
});

test.each([
  [
    'the whole backlog for eight minutes',
    7,
    50,
    ['The consumers of "jobs" finish no message, while 7 are unacked.'],
  ],
  ['it for less than a handler may take', 7, 25, []],
  ['one long job', 1, 50, []],
])('one reading tells of a consumer that holds %s', async (_, unacked, samples, verdicts) => {
  const status = await statusFrom((request, response) => {
    const { pathname } = new URL(request.url!, 'http://127.0.0.1');
    const [none, held] = [0, unacked].map((count) => details(Array(samples).fill(count)));
    const history = { messages_ready_details: none, messages_unacknowledged_details: held };
    if (pathname.endsWith('/overview')) response.end('{"rates_mode":"basic"}');
    else if (pathname.endsWith('/jobs')) response.end(JSON.stringify(history));
    else listing([queue('jobs', { messages: unacked, messages_unacknowledged: unacked })])(request, response);
  });

  expect(problems(status).map(({ problem }) => problem)).toEqual(verdicts);
});

test('a broker that tells no rates and no alarms gets no verdict on them, and notes that say so', async () => {
  const status = await statusFrom(listing([queue('jobs', { messages: 41, messages_ready: 41 })]));

  expect(status).toMatchObject({ alarms: null, findings: [] });
  expect(status.notes.join()).toMatch(
    /not known whether a backlog moves.*not known whether the broker has a resource alarm/,
  );
  expect(statusLines(status, [])[1]).toContain('not known');
});
