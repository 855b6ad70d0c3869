import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { onTestFinished } from 'vitest';

/** One address for these dashboards. They take turns, and one that has gone keeps its turn, which gets a 502. */
export async function startBalancer(urls: string[]): Promise<string> {
  let turn = 0;
  const server = createServer((asked, reply) => {
    const { port } = new URL(urls[turn++ % urls.length]!);
    const { method, url: path, headers } = asked;
    const passed = request({ host: '127.0.0.1', port, method, path, headers, agent: false }, (answer) =>
      answer.pipe(reply.writeHead(answer.statusCode!, answer.headers)),
    );
    passed.on('error', () => (reply.headersSent ? reply.destroy() : reply.writeHead(502).end('Bad Gateway')));
    reply.on('close', () => passed.destroy());
    asked.pipe(passed);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}${new URL(urls[0]!).pathname}`;
}
