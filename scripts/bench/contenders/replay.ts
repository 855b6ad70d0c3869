// No library, but a yardstick. It replays ready-made frames like those that nestjs-warren sends, and reads nothing but
// each order's id. So its rate is about the most that the broker and the machine allow for these frames and acks.
import { randomUUID } from 'node:crypto';
import { type Contender, HEADERS, type Order, orderMaker, type Setup } from '../contender.js';
import { BareSocket, content, EMPTY_TABLE, method, short, uint } from './bare-socket.js';

const REPLY_TO = 'amq.rabbitmq.reply-to';
const ID_AT = '{"id":'.length;
const ID_DIGITS = 7;
const makeOrder = orderMaker(256);

function tableFor({ features }: Setup): Buffer {
  if (!features.includes('headers')) return EMPTY_TABLE;
  const entries = Object.entries(HEADERS).flatMap(([name, value]) =>
    typeof value === 'string'
      ? [short(name), Buffer.from('S'), uint(4, value.length), Buffer.from(value)]
      : [short(name), Buffer.from('b'), uint(1, value)],
  );
  return Buffer.concat([uint(4, Buffer.concat(entries).length), ...entries]);
}

/** Gives a message's frames for any id, by writing the id into a copy of the first. */
function template(
  channel: number,
  queue: string,
  kind: 'job' | 'request' | 'reply',
  table: Buffer = EMPTY_TABLE,
): (id: number) => Buffer {
  const body = Buffer.from(JSON.stringify(makeOrder(10 ** (ID_DIGITS - 1))));
  const messageId = short(randomUUID());
  const properties = [
    uint(2, kind === 'request' ? 0xb7c0 : 0xb4c0),
    short('application/json'),
    table,
    uint(1, kind === 'job' ? 2 : 1),
    messageId,
    ...(kind === 'request' ? [short(REPLY_TO), short('30000')] : []),
    messageId,
    uint(8, Math.floor(Date.now() / 1000)),
  ];
  const mandatory = uint(1, kind === 'reply' ? 0 : 1);
  const publish = method(channel, 60, 40, uint(2, 0), short(''), short(queue), mandatory);
  const frames = Buffer.concat([publish, content(channel, properties, body)]);
  return (id) => {
    const copy = Buffer.from(frames);
    copy.write(String(id).padEnd(ID_DIGITS), frames.length - 1 - body.length + ID_AT, 'latin1');
    return copy;
  };
}

function orderAt(bytes: Buffer, at: number): Order {
  return { id: parseInt(bytes.toString('latin1', at + ID_AT, at + ID_AT + ID_DIGITS)) } as Order;
}

function consume(socket: BareSocket, queue: string, noAck: boolean): Promise<void> {
  return socket.ask(
    method(1, 60, 20, uint(2, 0), short(queue), short(''), uint(1, noAck ? 2 : 0), EMPTY_TABLE),
  );
}

async function serve({ url, queues, prefetch }: Setup, handle: (order: Order) => void): Promise<BareSocket> {
  const socket = await BareSocket.open(url, 1);
  let [tag, acked] = [0, 0];
  const ack = (): void => {
    if (tag > acked) socket.write(method(1, 60, 80, uint(8, (acked = tag)), uint(1, 1)));
  };
  const linger = setTimeout(ack, 4);
  socket.onBody = (bytes, at) => {
    if (++tag - acked === 1) linger.refresh();
    if ((tag - acked) * 5 >= prefetch) ack();
    handle(orderAt(bytes, at));
  };
  await socket.ask(method(1, 60, 10, uint(4, 0), uint(2, prefetch), uint(1, 0)));
  await consume(socket, queues[0], false);
  return socket;
}

async function confirming(url: string, channels: number): Promise<BareSocket> {
  const socket = await BareSocket.open(url, channels);
  await socket.ask(method(1, 85, 10, uint(1, 0)));
  return socket;
}

export const contender: Contender = {
  consume: serve,

  async publisher(setup) {
    const socket = await confirming(setup.url, 1);
    const job = template(1, setup.queues[0], 'job', tableFor(setup));
    const waiting: (() => void)[] = [];
    let confirmed = 0;
    // One classic queue confirms in order.
    socket.onConfirm = (sequence) => {
      for (const resolve of waiting.splice(0, sequence - confirmed)) resolve();
      confirmed = Math.max(confirmed, sequence);
    };
    return {
      send: ({ id }) => (socket.write(job(id)), new Promise<void>((resolve) => waiting.push(resolve))),
      close: () => socket.close(),
    };
  },

  async rpc(setup) {
    const client = await confirming(setup.url, 2);
    const request = template(1, setup.queues[0], 'request', tableFor(setup));
    let reply: (id: number) => Buffer;
    const server = await serve(setup, ({ id }) => client.write(reply(id)));
    server.onHeader = (bytes, from) => {
      const at = bytes.indexOf(REPLY_TO, from);
      reply = template(2, bytes.toString('latin1', at, at + bytes.readUInt8(at - 1)), 'reply');
      server.onHeader = undefined;
    };
    const waiting: ((order: Order) => void)[] = [];
    client.onBody = (bytes, at) => waiting.shift()?.(orderAt(bytes, at));
    await consume(client, REPLY_TO, true);
    return {
      send: ({ id }) => (client.write(request(id)), new Promise((resolve) => waiting.push(resolve))),
      close: () => Promise.all([server.close(), client.close()]),
    };
  },
};
