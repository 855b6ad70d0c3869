// `bootApp`, `rawClient` and their kin on the in-memory broker, for tests of what the library decides by itself.
// All apps and clients of one test share a broker and a clock.
import { setImmediate } from 'node:timers/promises';
import { RabbitMonitor, type RabbitNotice } from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { onTestFinished } from 'vitest';
import type { Channel, ConnectRequest } from '../../lib/broker/port.js';
import type { IncomingMessage, MessageProperties } from '../../lib/messages/message.js';
import type { TestApp } from './boot-app.js';
import { boot } from './memory-app.js';
import { perTest } from './per-test.js';
import { latch, recorder } from './recorder.js';
import { TestClock } from './test-clock.js';
import { until } from './until.js';

type Setup = Omit<NonNullable<Parameters<typeof boot>[0]>, 'clock'>;

/** More turns of the event loop than a message and its answer need on the in-memory broker. */
const SETTLE_TURNS = 30;

export const testClock = perTest(() => new TestClock());
export const testBroker = perTest(() => new TestBroker({ idleTimeoutMs: 30_000 }, testClock()));

/**
 * Stops the time of the apps and the broker, and gives the function that moves it on. Call this after the boot, so that
 * time runs again when the apps close.
 */
export function stopTime(): (durationMs: number) => Promise<void> {
  const clock = testClock();
  clock.runAt(0);
  onTestFinished(() => clock.runAt(1));
  const settle = async () => {
    for (let turn = 0; turn < SETTLE_TURNS; turn++) await setImmediate();
  };
  return (durationMs) => clock.advance(durationMs, settle);
}

/** An app with the module's services at hand, and the notices since boot on record. */
export async function watchedApp(options: Setup['options'] = {}, setup: Setup = {}) {
  const booted = await boot({ ...setup, options: { serviceName: 'test', ...options } }, testBroker());
  const notices: RabbitNotice[] = [];
  booted.app.get(RabbitMonitor).notices$.subscribe((notice) => notices.push(notice));
  return { ...booted, notices };
}

export async function bootApp(setup: Setup = {}): Promise<TestApp> {
  return (await watchedApp(setup.options, setup)).app;
}

/** One app that both answers calls, with this handler, and makes them. */
export async function serve(
  decorator: Parameters<typeof recorder>[0],
  handle: Parameters<typeof recorder>[1],
  options?: Setup['options'],
) {
  const Server = recorder(decorator, handle);
  const { app, rpc } = await watchedApp(options, { providers: [Server] });
  return { Server, app, rpc };
}

/** Takes the broker away from every app, and resolves once they have recovered. */
export async function outage(): Promise<void> {
  await testBroker().disconnect();
  await testBroker().reconnect();
}

/** Feeds and watches the broker through its port, past the code under test. An outage does not end it. */
export async function rawClient() {
  const { transport } = testBroker().environment;
  const request = { endpoint: { vhost: 'default' }, signal: new AbortController().signal } as ConnectRequest;

  async function borrow<T>(use: (channel: Channel) => T | Promise<T>, confirmed = () => {}): Promise<T> {
    const connection = await transport.connect(request, { lost() {}, blocked() {}, unblocked() {} });
    try {
      return await use(await connection.openChannel('confirm', { confirmed }));
    } finally {
      await connection.close();
    }
  }

  /** Waits for the confirm. A buffer or string goes as it is, all else as JSON; no property is added. */
  function publish(exchange: string, routingKey: string, value: unknown, properties: MessageProperties = {}) {
    const isRaw = Buffer.isBuffer(value) || typeof value === 'string';
    const body = Buffer.from(isRaw ? value : JSON.stringify(value));
    const confirm = latch();
    return borrow((channel) => {
      channel.publish({ exchange, routingKey, body, properties, mandatory: false });
      return confirm.opened;
    }, confirm.open);
  }

  /** Waits for the queue to exist and hold a message, and removes that message. */
  async function take(queue: string) {
    const get = async (channel: Channel) => {
      const message = await channel.get(queue);
      if (message) channel.ack(message.deliveryTag, false);
      return message;
    };
    return readable(await until(() => borrow(get)));
  }

  const depth = async (queue: string) => (await borrow((channel) => channel.checkQueue(queue))).messageCount;
  const durable = { durable: true, autoDelete: false, arguments: {} };
  return {
    publish,
    take,
    depth,
    send: (queue: string, value: unknown, properties?: MessageProperties) =>
      publish('', queue, value, properties),
    async takeMany(queue: string, count: number) {
      const messages: ReturnType<typeof readable>[] = [];
      while (messages.length < count) messages.push(await take(queue));
      return messages;
    },
    queueExists: (queue: string) =>
      depth(queue).then(
        () => true,
        (error) => (error.code === 'NOT_FOUND' ? false : Promise.reject(error)),
      ),
    declareQueue: (name: string) =>
      borrow((channel) => channel.declareQueue({ name, exclusive: false, ...durable })),
    deleteQueue: (name: string) => borrow((channel) => channel.deleteQueue(name, {})),
    declareExchange: (name: string) =>
      borrow((channel) => channel.declareExchange({ name, type: 'topic', internal: false, ...durable })),
    bind: (destination: string, source: string, routingKey: string) =>
      borrow((channel) => channel.bind({ source, destination, to: 'queue', routingKey, arguments: {} })),
  };
}

function readable({ body, properties: received }: IncomingMessage) {
  // As with amqplib, a test reads a property without a check that it is there.
  const properties = received as Required<MessageProperties>;
  const text = body.toString();
  const headers: Record<string, any> = properties.headers ?? {};
  return { content: body, properties, text, headers, json: () => JSON.parse(text) };
}
