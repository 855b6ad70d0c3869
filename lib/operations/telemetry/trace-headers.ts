import { type Context, propagation, ROOT_CONTEXT, type TextMapGetter } from '@opentelemetry/api';
import { copyOfTable, MAX_TABLE_BYTES, tableBytes } from '../../messages/field-table.js';
import type { MessageHeaders, MessageProperties } from '../../messages/message.js';

/** Leaves room for the headers that a retry adds. */
const MAX_HEADER_BYTES = MAX_TABLE_BYTES - 1024;

const getter: TextMapGetter<Readonly<MessageHeaders>> = {
  keys: (headers) => Object.keys(headers),
  get(headers, key) {
    const value = headers[key];
    if (typeof value === 'string') return value;
    // Some clients write text as bytes.
    return Buffer.isBuffer(value) ? value.toString() : undefined;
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
  const headers = properties.headers ? Object.assign(withoutTrace(properties.headers), added) : added;
  if (tableBytes(headers) <= MAX_HEADER_BYTES) properties.headers = headers;
}

/** Forwarded headers may hold the rest of another trace. */
function withoutTrace(headers: MessageHeaders): MessageHeaders {
  const copy = copyOfTable(headers);
  for (const field of propagation.fields()) if (field in copy) delete copy[field];
  return copy;
}
