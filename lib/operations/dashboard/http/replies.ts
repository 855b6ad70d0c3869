import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { failureOf } from './refusal.js';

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
