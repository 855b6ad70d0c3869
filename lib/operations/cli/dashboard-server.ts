import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type ApiSettings, DashboardApi } from '../dashboard/dashboard-api.js';
import { HttpError, isPageFile, sendFailure, sendPageFile } from '../dashboard/http.js';
import { CommandError } from './invocation.js';

function explainPort(error: NodeJS.ErrnoException): never {
  if (error.code !== 'EADDRINUSE' && error.code !== 'EACCES') throw error;
  throw new CommandError(`cannot use the port (${error.code}); choose another --port, or leave it out`);
}

const LOOPBACK = '127.0.0.1';
/** Any port will do, since an SSH tunnel may change it. Another name would be a site that resolves to loopback. */
const LOOPBACK_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i;

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Serves the dashboard on loopback, behind a random token, for the length of `work`. Port 0 takes any free port. */
export async function withServer(
  settings: ApiSettings,
  port: number,
  work: (url: string) => Promise<void>,
): Promise<void> {
  const api = new DashboardApi(settings);
  const token = randomBytes(24).toString('base64url');

  const answer = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const { headers, method, url = '', socket } = request;
    if (!LOOPBACK_HOST.test(headers.host ?? ''))
      throw new HttpError(403, 'WRONG_HOST', `Open the dashboard as ${LOOPBACK} or localhost`);
    const path = url.split('?', 1)[0]?.slice(1) ?? '';
    if (method === 'GET' && isPageFile(path)) return sendPageFile(request, response, path);
    if (!path.startsWith('api/')) throw new HttpError(404, 'NOT_FOUND', 'There is no such page');
    if (!timingSafeEqual(digest(headers.authorization ?? ''), digest(`Bearer ${token}`)))
      throw new HttpError(401, 'UNAUTHORIZED', 'Give the token that warren dashboard printed');
    const name = path.slice('api/'.length);
    return api.handle({ name, request, response, by: String(socket.remoteAddress) });
  };

  const server = createServer((request, response) => {
    answer(request, response).catch((error: unknown) => sendFailure(response, error));
  });
  await once(server.listen(port, LOOPBACK), 'listening').catch(explainPort);
  try {
    // The token is in the fragment, which a browser sends to no server.
    await work(`http://${LOOPBACK}:${(server.address() as AddressInfo).port}/#token=${token}`);
  } finally {
    server.close();
    await api.close();
    server.closeAllConnections();
  }
}
