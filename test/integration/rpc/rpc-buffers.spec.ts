import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { Consumer, Publisher, RpcClient, RpcHandler } from 'nestjs-warren';
import { lastValueFrom, Subject } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { bootApp, testVhost, until } from '../../support/index.js';
import { errorOf, recorder } from '../../support/recorder.js';
import { numbers, serve } from '../../support/rpc.js';

const MIB = 1024 * 1024;

/** A link that stops reading from a connection once that has sent 1 MiB, as the broker does in an alarm. */
async function chokingLink() {
  const url = new URL((await testVhost()).url);
  const broker = { host: url.hostname, port: Number(url.port) };
  const sockets: Socket[] = [];
  const choked: (() => void)[] = [];
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ ...broker, noDelay: true });
    for (const socket of [client, upstream]) sockets.push(socket.on('error', () => {}));
    client.pipe(upstream).pipe(client);
    client.on('data', function choke() {
      if (client.bytesRead < MIB) return;
      client.off('data', choke).unpipe(upstream).pause();
      choked.push(() => client.pipe(upstream));
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  url.host = `127.0.0.1:${(server.address() as AddressInfo).port}`;
  return { url: url.href, isChoked: () => choked.length > 0, release: () => choked.forEach((go) => go()) };
}

test('a server whose replies cannot leave stops taking requests, and answers them all afterwards', async () => {
  const link = await chokingLink();
  const Files = recorder(RpcHandler({ queue: 'files', concurrency: 2 }), () => Buffer.alloc(MIB));
  const Marker = recorder(Consumer({ queue: 'marker', concurrency: 1, prefetch: 1 }), undefined, 'Marker');
  await bootApp({ providers: [Files, Marker], options: { url: link.url } });
  const caller = await bootApp();

  const call = () => caller.get(RpcClient).call<Buffer>('files', 0, { timeoutMs: 100_000 });
  const sizes = Promise.all(numbers(80).map(() => call().then(({ length }) => length)));
  await until(link.isChoked);
  // One round trip after another on the same connection: enough for an unbounded server to take every request.
  await Promise.all(numbers(160).map((n) => caller.get(Publisher).send('marker', n)));
  await until(() => Marker.runs.length === 160);
  const taken = Files.runs.length;
  link.release();

  expect(await sizes).toEqual(Array(80).fill(MIB));
  // The kernel's buffers hold some, too.
  expect(taken).toBeLessThan(40);
});

test('a stream fails when its observable outruns the link by more than the buffer holds', async () => {
  const link = await chokingLink();
  const chunks = new Subject<Buffer>();
  const options = { url: link.url, publisher: { maxBufferedBytes: 4 * MIB } };
  await serve(RpcHandler({ queue: 'chunks' }), () => chunks, options);
  const ended = errorOf(lastValueFrom((await bootApp()).get(RpcClient).stream('chunks', 0)));
  await until(() => chunks.observed);

  const chunk = Buffer.alloc(MIB / 4);
  const burst = () => numbers(8).forEach(() => chunks.next(chunk));
  burst();
  await until(link.isChoked);
  await until(() => (burst(), !chunks.observed));
  link.release();

  expect((await ended).remote).toMatchObject({
    code: 'STREAM_OVERFLOW',
    message: expect.stringMatching(/maxBufferedBytes/),
  });
});
