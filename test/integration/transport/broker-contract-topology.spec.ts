import { expect, test } from 'vitest';
import {
  binding,
  type ContractChannel,
  onEveryBroker,
  QUORUM,
  texts,
  TYPES,
} from '../../support/broker-contract.js';
import { until } from '../../support/until.js';

type Operation = (c: ContractChannel) => Promise<unknown>;

const DIRECT = 'amq.rabbitmq.reply-to';
const REFUSALS: [code: string, words: RegExp, operation: Operation][] = [
  ['NOT_FOUND', /no queue 'none'/, (c) => c.channel.checkQueue('none')],
  ['NOT_FOUND', /no queue 'none'/, (c) => c.channel.purgeQueue('none')],
  ['NOT_FOUND', /no queue 'none'/, (c) => c.channel.get('none')],
  ['NOT_FOUND', /no queue 'none'/, (c) => c.consume('none')],
  ['NOT_FOUND', /no queue 'none'/, (c) => c.bind('x', 'none')],
  ['NOT_FOUND', /no exchange 'none'/, (c) => c.bind('none', 'q')],
  ['NOT_FOUND', /no exchange 'none'/, (c) => c.channel.checkExchange('none')],
  ['NOT_FOUND', /no exchange 'none'/, (c) => c.publish('none', '', 'a')],
  ['ACCESS_REFUSED', /reserved prefix/, (c) => c.queue('amq.mine')],
  ['ACCESS_REFUSED', /reserved prefix/, (c) => c.exchange('amq.mine', 'topic')],
  ['ACCESS_REFUSED', /default exchange/, (c) => c.bind('', 'q')],
  ['ACCESS_REFUSED', /internal exchange/, (c) => c.publish('inner', '', 'a')],
  ['PRECONDITION_FAILED', /inequivalent arg 'type'.*current is 'topic'/, (c) => c.exchange('x', 'direct')],
  ['PRECONDITION_FAILED', /inequivalent arg 'durable'/, (c) => c.exchange('x', 'topic', { durable: false })],
  [
    'PRECONDITION_FAILED',
    /inequivalent arg 'x-message-ttl'.*current is none/,
    (c) => c.queue('q', { 'x-message-ttl': 5 }),
  ],
  ['PRECONDITION_FAILED', /inequivalent arg 'x-max-length'.*received none/, (c) => c.queue('capped')],
  ['PRECONDITION_FAILED', /inequivalent arg 'x-queue-type'/, (c) => c.queue('q', QUORUM)],
  [
    'PRECONDITION_FAILED',
    /invalid arg 'x-max-priority'/,
    (c) => c.queue('new', { ...QUORUM, 'x-max-priority': 5 }),
  ],
  ['PRECONDITION_FAILED', /invalid arg 'x-message-ttl'/, (c) => c.queue('new', { 'x-message-ttl': '5' })],
  [
    'PRECONDITION_FAILED',
    /invalid arg 'x-dead-letter-routing-key'/,
    (c) => c.queue('new', { 'x-dead-letter-routing-key': 'k' }),
  ],
  [
    'PRECONDITION_FAILED',
    /invalid property 'non-durable'/,
    (c) => c.queue('new', QUORUM, { durable: false }),
  ],
  ['PRECONDITION_FAILED', /not empty/, (c) => c.channel.deleteQueue('q', { ifEmpty: true })],
  ['PRECONDITION_FAILED', /in use/, (c) => c.channel.deleteExchange('x', { ifUnused: true })],
  ['PRECONDITION_FAILED', /invalid expiration/, (c) => c.publish('', 'q', 'a', { expiration: 'soon' })],
  [
    'PRECONDITION_FAILED',
    /reply consumer does not exist/,
    (c) => c.publish('', 'q', 'a', { replyTo: 'amq.rabbitmq.reply-to' }),
  ],
  ['PRECONDITION_FAILED', /reply consumer cannot acknowledge/, (c) => c.consume(DIRECT)],
  [
    'PRECONDITION_FAILED',
    /reply consumer already set/,
    (c) => c.consume(DIRECT, { noAck: true }).then(() => c.consume(DIRECT, { noAck: true })),
  ],
  ['PRECONDITION_FAILED', /invalid message/, (c) => c.publish('', 'q', 'a', { headers: { CC: 'q' } })],
  ['PRECONDITION_FAILED', /confirm to tx/, (c) => c.channel.beginTransaction()],
  ['PRECONDITION_FAILED', /not transactional/, (c) => c.channel.commit()],
  ['PRECONDITION_FAILED', /unknown delivery tag 9/, (c) => (c.channel.ack(9, false), c.depth('q'))],
];

onEveryBroker(({ open, connect }) => {
  test('a refusal has its code and words, and closes its channel alone', async () => {
    const setup = await open();
    await setup.queue('q');
    await setup.queue('capped', { 'x-max-length': 1 });
    await setup.exchange('x', 'topic');
    await setup.exchange('inner', 'topic', { internal: true });
    await setup.bind('x', 'q');
    await setup.send('q', 'a');

    for (const [code, words, operation] of REFUSALS) {
      const c = await open();
      const error = await operation(c).catch((thrown: unknown) => thrown);
      expect.soft(error, String(operation)).toMatchObject({ code, message: expect.stringMatching(words) });
      await until(() => c.closed.length > 0);
      expect([c.channel.isOpen, c.closed.map((closed) => closed.code)]).toEqual([false, [code]]);
      expect(() => c.write('', 'q', 'late')).toThrow();
    }
    expect(await setup.drain('q')).toEqual(['a']);
  });

  test('queues are declared again, counted, purged and deleted', async () => {
    const c = await open();
    expect(await c.queue('q')).toEqual({ name: 'q', messageCount: 0, consumerCount: 0 });
    await c.send('q', 'a', 'b', 'c');
    await c.take('q');

    expect(await c.queue('q')).toEqual({ name: 'q', messageCount: 2, consumerCount: 0 });
    expect(await c.channel.purgeQueue('q')).toBe(2);
    expect(await c.channel.deleteQueue('q', {})).toBe(0);
    expect(await c.channel.deleteQueue('q', {})).toBe(0);
    await c.channel.deleteExchange('none', {});
  });

  test('an exclusive queue is named by the broker, locked, and gone with its connection', async () => {
    const owner = await connect();
    const { name } = await (await owner.open()).queue('', {}, { exclusive: true, durable: false });
    const check = async () => (await open()).depth(name).catch((error) => error.code);

    expect(name).toMatch(/^amq\.gen-/);
    expect(await check()).toBe('PRECONDITION_FAILED');
    await owner.link.close();
    await expect.poll(check).toBe('NOT_FOUND');
    expect(owner.log).toEqual(['closed']);
  });

  test('an auto-delete queue goes with its last consumer, and takes its auto-delete exchange along', async () => {
    const c = await open();
    await c.queue('q', {}, { autoDelete: true });
    await c.exchange('x', 'fanout', { autoDelete: true });
    await c.bind('x', 'q');

    await c.channel.cancel((await c.consume('q')).tag);

    const check = async () => (await open()).channel.checkExchange('x').catch((error) => error.code);
    await expect.poll(check).toBe('NOT_FOUND');
  });

  test('direct, fanout and topic exchanges route by key, once to each queue', async () => {
    const c = await open();
    const keys = ['', 'a', 'a.b', 'a.b.c', 'b.c', 'a..c'];
    const cases: [type: string, patterns: string[], expected: string[]][] = [
      ['direct', ['a', 'a.*'], ['a']],
      ['fanout', ['ignored'], keys],
      ['topic', ['#'], keys],
      ['topic', ['*'], ['a']],
      ['topic', ['a.#', 'a.*'], ['a', 'a.b', 'a.b.c', 'a..c']],
      ['topic', ['*.*.c'], ['a.b.c', 'a..c']],
      ['topic', ['#.b.#'], ['a.b', 'a.b.c', 'b.c']],
    ];
    for (const [index, [type, patterns]] of cases.entries()) {
      await c.queue(`q${index}`);
      for (const pattern of patterns) await c.bind(`amq.${type}`, `q${index}`, pattern);
    }

    for (const type of ['direct', 'fanout', 'topic'])
      for (const key of keys) await c.publish(`amq.${type}`, key, key);

    for (const [index, [, , expected]] of cases.entries())
      expect(await c.drain(`q${index}`)).toEqual(expected);
  });

  test('a headers exchange matches all or any', async () => {
    const c = await open();
    for (const mode of ['all', 'any']) {
      await c.queue(mode);
      await c.bind('amq.headers', mode, '', { arguments: { 'x-match': mode, kind: 'pdf', pages: 2 } });
    }

    await c.publish('amq.headers', '', 'both', { headers: { kind: 'pdf', pages: 2, more: true } });
    await c.publish('amq.headers', '', 'one', { headers: { kind: 'pdf', pages: '2' } });
    await c.publish('amq.headers', '', 'none');

    expect([await c.drain('all'), await c.drain('any')]).toEqual([['both'], ['both', 'one']]);
  });

  test('messages follow exchange bindings, survive a cycle, and fall to the alternate exchange', async () => {
    const c = await open();
    await c.exchange('front', 'direct', { arguments: { 'alternate-exchange': 'amq.fanout' } });
    await c.exchange('back', 'fanout');
    await Promise.all([c.queue('q'), c.queue('rest')]);
    await c.bind('front', 'back', 'k', { to: 'exchange' });
    await c.bind('back', 'front', '', { to: 'exchange' });
    await c.bind('back', 'q');
    await c.bind('amq.fanout', 'rest');

    await c.publish('front', 'k', 'bound');
    await c.publish('front', 'other', 'stray');
    await c.channel.unbind(binding('front', 'back', 'k', { to: 'exchange' }));
    await c.publish('front', 'k', 'unbound');

    expect([await c.drain('q'), await c.drain('rest')]).toEqual([['bound'], ['stray', 'unbound']]);
  });

  test('a deleted exchange takes its bindings along, both ways, and its successor has none', async () => {
    const c = await open();
    await c.exchange('x', 'fanout');
    await c.queue('q');
    await c.bind('x', 'q');
    await c.bind('amq.fanout', 'x', '', { to: 'exchange' });
    await c.publish('amq.fanout', '', 'before');

    await c.channel.deleteExchange('x', {});
    await expect((await open()).publish('x', '', 'gone')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await c.exchange('x', 'fanout');
    await c.publish('x', '', 'unbound', {}, true);
    await c.bind('x', 'q');
    await c.publish('amq.fanout', '', 'cut off', {}, true);

    expect([texts(c.returned), await c.drain('q')]).toEqual([['unbound', 'cut off'], ['before']]);
  });

  test.each(TYPES)('a mandatory message to a deleted %s queue is returned', async (_, table) => {
    const c = await open();
    await c.queue('q', table);
    await c.send('q', 'a');

    expect(await c.channel.deleteQueue('q', {})).toBe(1);

    expect(await c.publish('', 'q', 'b', {}, true)).toBe(true);
    expect(texts(c.returned)).toEqual(['b']);
  });

  test('a deleted queue cancels its consumer and loses its bindings', async () => {
    const { open: openOwn, log } = await connect();
    const c = await openOwn();
    await c.queue('q');
    await c.bind('amq.fanout', 'q');
    await c.consume('q');

    await (await open()).channel.deleteQueue('q', {});
    await until(() => log.includes('cancelled'));
    await c.queue('q');
    await c.publish('amq.fanout', '', 'a');

    expect(await c.depth('q')).toBe(0);
  });
});
