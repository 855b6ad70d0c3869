import { createHash } from 'node:crypto';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { errorText, RabbitError, type RabbitErrorCode } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import { readPageFiles } from './page-files.js';
import { type Failure, REQUEST_HEADER } from './protocol.js';

/** Ends a request with this HTTP status. */
export class HttpError extends Error {
  override readonly name: string = 'HttpError';

  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

const STATUS_OF: Partial<Record<RabbitErrorCode, number>> = {
  CONFIG: 400,
  INVALID_MESSAGE: 400,
  NOT_FOUND: 404,
  PRECONDITION_FAILED: 409,
};

export function failureOf(error: unknown): Failure & { readonly status: number } {
  const message = errorText(error);
  if (error instanceof HttpError) return { status: error.status, code: error.code, message };
  if (error instanceof RabbitError)
    return { status: STATUS_OF[error.code] ?? 503, code: error.code, message };
  return { status: 500, code: 'FAILED', message };
}

const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

const SECURITY_HEADERS: OutgoingHttpHeaders = {
  'content-security-policy': CONTENT_SECURITY_POLICY,
  'x-content-type-options': 'nosniff',
  'x-frame-options': 'DENY',
  'referrer-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'cache-control': 'no-store',
};

/** Starts a reply. Every reply of the dashboard starts here, so that each has the same protections. */
export function writeHead(response: ServerResponse, status: number, headers: OutgoingHttpHeaders): void {
  // The app's CORS settings are meant for its own API, and must not let other sites read parked messages.
  response.removeHeader('access-control-allow-origin');
  response.writeHead(status, { ...SECURITY_HEADERS, ...headers });
}

/** A header of a message may hold a `bigint`, which JSON lacks. */
export function toJson(value: unknown): string {
  return JSON.stringify(value, (_, item: unknown) => (typeof item === 'bigint' ? String(item) : item));
}

export function sendJson(response: ServerResponse, status: number, value: unknown): void {
  const body = toJson(value);
  writeHead(response, status, {
    'content-type': 'application/json; charset=utf-8',
    'content-length': Buffer.byteLength(body),
  });
  response.end(body);
}

export function sendFailure(response: ServerResponse, error: unknown): void {
  if (response.headersSent) return void response.end();
  const { status, ...failure } = failureOf(error);
  sendJson(response, status, failure);
}

const MAX_REQUEST_BYTES = 1024 * 1024;

/**
 * Refuses a request that another site's page made. Browsers send `Sec-Fetch-Site` only over HTTPS and to loopback,
 * so elsewhere `Origin` decides. `X-Forwarded-Host` is ignored, since an app with open CORS lets a script set it.
 */
export function requireSameOrigin({ headers }: IncomingMessage): void {
  const site = headers['sec-fetch-site'];
  const { origin, host } = headers;
  const isSame =
    site === undefined
      ? origin === undefined || (URL.canParse(origin) && new URL(origin).host === host?.toLowerCase())
      : site === 'same-origin' || site === 'none';
  if (isSame) return;
  const remedy = 'if a proxy stands in front, let it pass the Host header on';
  throw new HttpError(403, 'CROSS_ORIGIN', `The request came from another origin; ${remedy}`);
}

export function requireRequestHeader({ headers }: IncomingMessage): void {
  if (headers[REQUEST_HEADER] !== undefined) return;
  throw new HttpError(403, 'MISSING_HEADER', `This request needs the header ${REQUEST_HEADER}`);
}

/**
 * The JSON body of a request. The page labels it `text/plain`, which Fastify reads and Express leaves alone, so
 * that neither a missing JSON parser nor its small size limit matters. `parsed` is what the framework made of it.
 */
export async function readBody(request: IncomingMessage, parsed: unknown): Promise<unknown> {
  const body = parsed === undefined || !request.readableEnded ? await readStream(request) : parsed;
  if (isObject(body) && !Buffer.isBuffer(body)) return body;
  try {
    return JSON.parse((body as Buffer | string).toString());
  } catch {
    throw new HttpError(400, 'CONFIG', 'The body of the request is not JSON');
  }
}

async function readStream(request: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes <= MAX_REQUEST_BYTES) chunks.push(chunk);
  }
  if (bytes > MAX_REQUEST_BYTES) throw new HttpError(413, 'TOO_LARGE', 'The request is larger than 1 MiB');
  return Buffer.concat(chunks);
}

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
