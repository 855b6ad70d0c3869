import { onTestFinished } from 'vitest';
import { startBroker, type Broker, type BrokerOptions } from '../../scripts/broker/index.js';
import { TcpProxy } from '../../scripts/broker/tcp-proxy.js';
import { testVhost } from './vhost.js';

/** A proxy to this test's vhost, or to `url`, until the test ends. Give `proxy.url` to the app. */
export async function startProxy(url?: string): Promise<TcpProxy> {
  const proxy = await TcpProxy.start(url ?? (await testVhost()).url);
  onTestFinished(() => proxy.close());
  return proxy;
}

/**
 * A broker for this test alone, to restart, kill or raise alarms on. It takes seconds to start.
 * To share one in a file, call `startBroker` in `beforeAll` and close it in `afterAll`.
 */
export async function privateBroker(options: BrokerOptions = {}): Promise<Broker> {
  const broker = await startBroker({ log: () => {}, inMemory: true, ...options });
  onTestFinished(() => broker.close());
  return broker;
}
