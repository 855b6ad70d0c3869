import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { Consumers, Publisher } from 'nestjs-warren';
import { expect, onTestFinished, test } from 'vitest';
import { bootApp, testVhost } from '../../support/index.js';

const OPEN_OK = Buffer.from('01000000000005000a002900ce', 'hex');
/** `connection.close` with the code 320, as a broker sends it when it shuts down. */
const FORCED_CLOSE = Buffer.from('0100000000000b000a003201400000000000ce', 'hex');

/** Passes connections on to the broker, but ends each of the first two in the packet that opens it. */
async function closingRelay() {
  const broker = new URL((await testVhost()).url);
  const relay = { url: '', closed: 0 };
  const server = createServer((client) => {
    const upstream = connect(Number(broker.port), broker.hostname);
    for (const socket of [client, upstream])
      socket.on('error', () => {}).on('close', () => [client, upstream].forEach((one) => one.destroy()));
    client.pipe(upstream);
    upstream.on('data', (chunk: Buffer) => {
      if (!chunk.equals(OPEN_OK) || relay.closed === 2) return void client.write(chunk);
      relay.closed++;
      client.end(Buffer.concat([chunk, FORCED_CLOSE]));
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  relay.url = Object.assign(new URL(broker), { port: (server.address() as AddressInfo).port }).href;
  return relay;
}

test.each([true, false])(
  'a connection that the broker closes as it opens is opened again (fastPath: %s)',
  async (fastPath) => {
    const relay = await closingRelay();
    const app = await bootApp({ options: { url: relay.url, fastPath, startupTimeoutMs: 60_000 } });
    const handled: string[] = [];

    await app.get(Consumers).subscribe('jobs', (job: string) => void handled.push(job));
    await app.get(Publisher).send('jobs', 'through');

    await expect.poll(() => handled).toEqual(['through']);
    expect(relay.closed).toBe(2);
  },
);
