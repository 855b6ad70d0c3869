import { Consumer, type MessageContext, PoisonQueues, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { bootApp, rawClient, testVhost, until } from '../support/index.js';
import { type Described, java, pika } from './foreign-clients.js';

const CLIENTS = [
  {
    name: 'pika',
    peer: pika,
    readByUs: { int: 3, long: 5, huge: { '!': 'long', value: '9007199254740993' }, text: 'grüß', yes: true },
    readByThem: {
      small: '1',
      long: '5L',
      huge: '9007199254740993L',
      text: "'gr\\xfc\\xdf'",
      list: '[True, None]',
    },
    requestId: '7L',
  },
  {
    name: 'the Java client',
    peer: java,
    readByUs: { int: 3, long: 5, double: 2, text: 'grüß', nested: { list: [1, 2, 3] } },
    readByThem: {
      small: 'Byte 1',
      long: 'Long 5',
      huge: 'Long 9007199254740993',
      text: 'String gr%c3%bc%c3%9f',
      list: '[Boolean true, null]',
    },
    requestId: 'Long 7',
  },
];

const OUR_HEADERS = {
  small: 1,
  long: { '!': 'long', value: 5 },
  huge: { '!': 'long', value: '9007199254740993' },
  text: 'grüß',
  list: [true, null],
};

/** Without the headers that we or the broker add. */
const asSent = ({ headers, ...rest }: Described) => ({
  ...rest,
  headers: Object.fromEntries(Object.entries(headers).filter(([name]) => !/^x-/i.test(name))),
});

describe.each(CLIENTS)('$name', ({ peer, readByUs, readByThem, requestId }) => {
  /** Boots a worker that always fails, sends one message, and stops the worker once that message is parked. */
  async function parkAfterRetry(send: (publisher: Publisher) => Promise<unknown>) {
    const seen: MessageContext[] = [];
    class Failing {
      @Consumer({ queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [10] } })
      fail(_: unknown, ctx: MessageContext) {
        seen.push(ctx);
        throw new Error('no');
      }
    }
    const [worker, raw] = [await bootApp({ providers: [Failing] }), await rawClient()];
    await send(worker.get(Publisher));
    await until(async () => (await raw.depth('jobs.poison')) === 1);
    await worker.close();
    return seen;
  }

  /** Exports the parked message, lets the peer take the original, and then imports and replays the export. */
  async function parkedAndReplayed(url: string) {
    const poison = (await bootApp()).get(PoisonQueues);
    const lines: string[] = [];
    await poison.export('jobs', (line) => void lines.push(line));
    const parked = await peer('take', url, 'jobs.poison');
    expect(await poison.import('jobs', lines)).toMatchObject({ count: 1 });
    await poison.replay('jobs');
    return [parked, await peer('take', url, 'jobs')] as const;
  }

  test('gets its message back as it sent it, after a retry, parking, export, import and replay', async () => {
    const { url } = await testVhost();
    let sent: Described | undefined;

    const seen = await parkAfterRetry(async () => (sent = await peer('send', url, 'jobs')));
    const [parked, replayed] = await parkedAndReplayed(url);

    expect(seen.map(({ headers }) => headers)).toMatchObject([readByUs, readByUs]);
    expect(parked.headers['X-Poison-Reason']).toContain('attempts-exhausted');
    expect(asSent(parked)).toEqual(sent);
    expect(asSent(replayed)).toEqual(sent);
  });

  test('reads our message with its types, after a retry, parking, export, import and replay', async () => {
    const { url } = await testVhost();

    await parkAfterRetry((publisher) => publisher.send('jobs', { id: 1 }, { headers: OUR_HEADERS }));
    const [parked, replayed] = await parkedAndReplayed(url);

    expect(asSent(parked)).toMatchObject({ headers: readByThem, body: '{"id":1}' });
    expect(asSent(replayed)).toEqual(asSent(parked));
  });

  test('calls our handler, and finds its own ids on the reply', async () => {
    class Echo {
      @RpcHandler({ queue: 'echo' })
      answer(request: object) {
        return { echoed: request };
      }
    }
    const { url } = await testVhost();
    await bootApp({ providers: [Echo] });
    await (await rawClient()).declareQueue('unread');
    const sample = await peer('send', url, 'unread');

    const reply = await peer('call', url, 'echo');

    expect(reply.body).toBe('{"echoed":{"id":1}}');
    expect(reply.properties.correlation_id).toBe(sample.properties.correlation_id);
    expect(reply.headers['X-Request-ID']).toBe(requestId);
  });

  test('answers our call', async () => {
    const { url } = await testVhost();
    const rpc = (await bootApp()).get(RpcClient);
    await (await rawClient()).declareQueue('peer');

    const [request, reply] = await Promise.all([
      peer('serve', url, 'peer'),
      rpc.call('peer', { id: 1 }, { headers: OUR_HEADERS, timeoutMs: 90_000 }),
    ]);

    expect(request).toMatchObject({ headers: readByThem, body: '{"id":1}' });
    expect(reply).toEqual({ from: 'peer' });
  });
});
