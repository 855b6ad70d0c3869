import { isUtf8 } from 'node:buffer';
import { isPlainObject, MAX_TABLE_BYTES, tableBytes } from '../message/field-table.js';
import type { MessageHeaders, MessageProperties, WireMessage } from '../message/message.js';
import {
  fields,
  integer,
  oneOf,
  type OptionParser,
  optionParser,
  shortText,
  text,
} from '../options/option-parser.js';
import { errorText, printable } from '../logging/text.js';
import type { ParkedMessage } from './parked-message.js';

// Exports outlive deployments, so this is a storage format.

type Content = Pick<WireMessage, 'body' | 'properties'>;

export interface ExportedContent {
  properties?: MessageProperties;
  encoding?: 'utf8' | 'base64';
  body: string;
}

/** A message as plain JSON. A header's bytes become `{ "!": "bytes", "value": base64 }`, like its other types. */
export function exportedContent({ body, properties }: Content): ExportedContent {
  const encoding = isUtf8(body) ? 'utf8' : 'base64';
  const headers = mapTable(properties.headers ?? {}, (value) =>
    Buffer.isBuffer(value) ? { '!': 'bytes', value: value.toString('base64') } : undefined,
  );
  return { properties: { ...properties, headers }, encoding, body: body.toString(encoding) };
}

/** One line, safe to print. U+FFFD is escaped, so that a raw one can only come from a file that was damaged. */
export function toLine(message: ParkedMessage): string {
  return printable(JSON.stringify(exportedContent(message))).replaceAll('\ufffd', '\\ufffd');
}

/** Throws an error that says what is wrong with the line, and never quotes its body. */
export function fromLine(line: string): Content {
  if (line.includes('\ufffd')) throw new Error('it is not valid UTF-8; save the file as UTF-8');
  const value = parseJson(line);
  if (!isPlainObject(value)) throw new Error('it is not a JSON object; each line holds one message');
  const problems: string[] = [];
  const content = contentParser(value, '', problems);
  if (!content || problems.length > 0) throw new Error(problems.join('; '));
  const { properties = {}, encoding, body } = content;
  return { properties, body: encoding === 'base64' ? fromBase64(body, 'body') : Buffer.from(body) };
}

function parseJson(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    throw new Error('it is not JSON; each line holds one whole message');
  }
}

function fromBase64(value: unknown, what: string): Buffer {
  const bytes = Buffer.from(String(value), 'base64');
  // Node skips what is not base64 without a word.
  if (bytes.toString('base64') !== value) throw new Error(`${what} is not base64`);
  return bytes;
}

/** Rewrites the values, at any depth, for which `replace` gives something. */
function mapTable(table: MessageHeaders, replace: (value: unknown) => unknown): MessageHeaders {
  const visit = (value: unknown): unknown => {
    const replaced = replace(value);
    if (replaced !== undefined) return replaced;
    if (Array.isArray(value)) return value.map(visit);
    if (!isPlainObject(value)) return value;
    // A table with a "!" key of its own comes wrapped, and that key states no type.
    const isWrapped = value['!'] === 'table' && isPlainObject(value.value);
    return isWrapped
      ? { '!': 'table', value: mapTable(value.value as MessageHeaders, replace) }
      : mapTable(value, replace);
  };
  return Object.fromEntries(Object.entries(table).map(([name, value]) => [name, visit(value)]));
}

const headersParser: OptionParser<MessageHeaders> = (value, path, problems) => {
  try {
    if (!isPlainObject(value)) throw new Error(`${path} must be an object`);
    const headers = mapTable(value, (item) =>
      isPlainObject(item) && item['!'] === 'bytes' ? fromBase64(item.value, `a value in ${path}`) : undefined,
    );
    if (tableBytes(headers, path) > MAX_TABLE_BYTES) throw new Error(`${path} is larger than 64 KiB`);
    return headers;
  } catch (error) {
    return void problems.push(errorText(error));
  }
};

const contentParser: OptionParser<ExportedContent> = fields<ExportedContent>(
  {
    properties: fields<MessageProperties & { clusterId?: string }>({
      contentType: shortText,
      contentEncoding: shortText,
      headers: headersParser,
      deliveryMode: integer(0, 255),
      priority: integer(0, 255),
      correlationId: shortText,
      replyTo: shortText,
      expiration: shortText,
      messageId: shortText,
      timestamp: optionParser('a whole number of at least 0', (value) =>
        typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= 2 ** 64
          ? value
          : undefined,
      ),
      type: shortText,
      userId: shortText,
      appId: shortText,
      clusterId: shortText,
    }),
    encoding: oneOf('utf8', 'base64'),
    body: text,
  },
  'body',
);
