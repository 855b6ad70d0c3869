import type { MessageHeaders } from '../../messages/message.js';
import type { StoredEnvelope } from '../../publishing/dispatcher.js';

/** JSON has no bytes and no big integers, so those are written as tagged pairs. So are lists, to tell them apart. */
function toJson(value: unknown): unknown {
  if (typeof value === 'bigint') return ['bigint', String(value)];
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return ['bytes', value.toString('base64')];
  return Array.isArray(value) ? ['list', value.map(toJson)] : mapValues(value, toJson);
}

function fromJson(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (!Array.isArray(value)) return mapValues(value, fromJson);
  const [tag, content] = value as [string, unknown];
  if (tag === 'list') return (content as unknown[]).map(fromJson);
  return tag === 'bytes' ? Buffer.from(content as string, 'base64') : BigInt(content as string);
}

function mapValues(table: object, convert: (value: unknown) => unknown): MessageHeaders {
  return Object.fromEntries(Object.entries(table).map(([name, value]) => [name, convert(value)]));
}

/** All of a message but its body, for the `envelope` column. Stored rows must stay readable, so only add to it. */
export function writeEnvelope({
  exchange,
  routingKey,
  mandatory,
  properties,
  declare,
}: StoredEnvelope): string {
  return exactText({
    exchange,
    routingKey,
    mandatory,
    properties: { ...properties, headers: toJson(properties.headers) },
    declare: toJson(declare),
  });
}

export function readEnvelope(text: string, bytes: Uint8Array): StoredEnvelope {
  const { exchange, routingKey, mandatory, properties, declare } = JSON.parse(text) as StoredEnvelope;
  properties.headers = fromJson(properties.headers) as MessageHeaders | undefined;
  const body = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  return { exchange, routingKey, mandatory, properties, body, declare: fromJson(declare) as typeof declare };
}

/**
 * JSON in plain ASCII. A `text` column of any encoding keeps it exactly, whereas it would refuse NUL and change half a
 * surrogate pair. Keys and ids are stored in this form.
 */
export function exactText(value: unknown): string {
  const json = JSON.stringify(value);
  // This is far quicker than a search, and nearly always true.
  if (Buffer.byteLength(json) === json.length && !json.includes('\x7f')) return json;
  return json.replace(
    /[\u007f-\uffff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export const exactOrNone = (value: unknown): string | undefined =>
  value === undefined ? undefined : exactText(value);

/** Reads JSON that may have been damaged by hand. Such a row is stuck, and must still be listed so that it can be discarded. */
export function parsedOrNull<T = string>(text: string | null): T | null {
  try {
    return JSON.parse(text ?? 'null') as T | null;
  } catch {
    return null;
  }
}
