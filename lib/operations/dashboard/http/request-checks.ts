import type { IncomingMessage } from 'node:http';
import { isObject } from '../../../messages/options/option-parser.js';
import { REQUEST_HEADER } from './protocol.js';
import { Refusal } from './refusal.js';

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
  throw new Refusal(403, 'CROSS_ORIGIN', `The request came from another origin; ${remedy}`);
}

export function requireRequestHeader({ headers }: IncomingMessage): void {
  if (headers[REQUEST_HEADER] !== undefined) return;
  throw new Refusal(403, 'MISSING_HEADER', `This request needs the header ${REQUEST_HEADER}`);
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
    throw new Refusal(400, 'CONFIG', 'The body of the request is not JSON');
  }
}

async function readStream(request: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes <= MAX_REQUEST_BYTES) chunks.push(chunk);
  }
  if (bytes > MAX_REQUEST_BYTES) throw new Refusal(413, 'TOO_LARGE', 'The request is larger than 1 MiB');
  return Buffer.concat(chunks);
}
