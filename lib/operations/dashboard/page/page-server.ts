import { createHash } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { sendFailure, writeHead } from '../http/replies.js';
import { readPageFiles } from './page-files.js';

const INDEX = 'index.html';
const CONTENT_TYPES: ReadonlyMap<string, string> = new Map([
  [INDEX, 'text/html'],
  ['app.js', 'text/javascript'],
  ['app.css', 'text/css'],
  ['icon.svg', 'image/svg+xml'],
  ['licenses.txt', 'text/plain'],
]);

let files: Promise<Record<string, string>> | undefined;

export const isPageFile = (name: string): boolean => name === '' || CONTENT_TYPES.has(name);

/**
 * Sends one of the page's static files, which hold no data. The name `''` stands for the page itself.
 *
 * The page's links are relative, so that it works under any prefix and behind any proxy. `linkPrefix` is put before
 * them, for an address such as `/warren` that does not end in a slash.
 */
export async function sendPageFile(
  request: IncomingMessage,
  response: ServerResponse,
  name: string,
  linkPrefix: string = '',
): Promise<void> {
  try {
    const file = name || INDEX;
    const text = (await (files ??= readPageFiles()))[file] ?? '';
    const body = file === INDEX ? text.replaceAll('="./', `="./${linkPrefix}`) : text;
    const etag = `"${createHash('sha256').update(body).digest('base64url')}"`;
    const isCached = request.headers['if-none-match'] === etag;
    writeHead(response, isCached ? 304 : 200, {
      'content-type': `${CONTENT_TYPES.get(file)}; charset=utf-8`,
      'cache-control': 'no-cache',
      etag,
    });
    response.end(isCached ? undefined : body);
  } catch (error) {
    files = undefined;
    sendFailure(response, error);
  }
}
