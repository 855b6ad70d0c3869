import { type Context, propagation, ROOT_CONTEXT, type TextMapGetter } from '@opentelemetry/api';
import { MAX_TABLE_BYTES, tableBytes } from '../../messages/field-table.js';
import type { MessageHeaders, MessageProperties } from '../../messages/message.js';

/** Leaves room for the headers that a retry adds. */
const MAX_HEADER_BYTES = MAX_TABLE_BYTES - 1024;

const getter: TextMapGetter<Readonly<MessageHeaders>> = {
  keys: (headers) => Object.keys(headers),
  get(headers, key) {
    // Some clients write text as bytes.
    const value = Buffer.isBuffer(headers[key]) ? headers[key].toString() : headers[key];
    return typeof value === 'string' ? value : undefined;
  },
};

/** `base` with the trace and the baggage that the headers carry. */
export function readContext(headers: MessageHeaders | undefined, base: Context = ROOT_CONTEXT): Context {
  return headers ? propagation.extract(base, headers, getter) : base;
}

/** A message whose own headers leave no room goes without its trace, since tracing must not fail a publish. */
export function writeContext(context: Context, properties: MessageProperties): void {
  const added: Record<string, string> = {};
  propagation.inject(context, added);
  if (Object.keys(added).length === 0) return;
  const headers = { ...properties.headers };
  // Forwarded headers may hold the rest of another trace.
  for (const field of propagation.fields()) delete headers[field];
  Object.assign(headers, added);
  if (tableBytes(headers) <= MAX_HEADER_BYTES) properties.headers = headers;
}
