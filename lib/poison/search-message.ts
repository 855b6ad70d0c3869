import { isPlainObject } from '../messages/field-table.js';
import { Header } from '../messages/message.js';
import { isSealed, plainBody, textOf } from './parked-body.js';
import { errorChain, type ParkedMessage } from './parked-message.js';
import type { SearchText, TextMatch } from './search-text.js';

export interface MessageSearch {
  /** The first field that has the text. */
  readonly match: TextMatch | undefined;
  /** A `sealed` body is encrypted or stored elsewhere. In a `binary` one, only runs of text can match. */
  readonly body?: 'sealed' | 'binary';
}

/** The error is searched as one chain, and the digits of a time or a token are nobody's order number. */
const PASSED_OVER = new Set<string>([
  Header.poisonError,
  Header.poisonCauses,
  Header.discardedTime,
  Header.poisonToken,
]);

/** Looks in a message's ids, body, error, route and headers. Each is masked as `viewOf` masks it. */
export function searchMessage(message: ParkedMessage, text: SearchText): MessageSearch {
  const { messageId, correlationId, type, replyTo, appId, userId } = message.properties;
  const named = text.withinName('id', messageId) ?? text.within('correlation id', correlationId);
  if (named) return { match: named };
  const { match, body } = searchBody(message, text);
  return {
    body,
    match:
      match ??
      text.within('error', errorChain(message), (redactor) =>
        errorChain(message, (one) => redactor.text(one))!,
      ) ??
      text.within('routing key', message.routingKey) ??
      searchTable('property', { type, replyTo, appId, userId }, text) ??
      searchTable('header', message.properties.headers ?? {}, text),
  };
}

function searchBody(message: ParkedMessage, text: SearchText): MessageSearch {
  if (isSealed(message)) return { match: undefined, body: 'sealed' };
  const bytes = plainBody(message);
  const decoded = textOf(bytes, message.properties);
  if (decoded !== undefined) return { match: text.within('body', decoded) };
  const match = text.within('body', bytes.toString(), (redactor) => redactor.bytes(bytes).toString());
  return { match, body: 'binary' };
}

function searchTable(field: string, table: object, text: SearchText): TextMatch | undefined {
  for (const [name, value] of Object.entries(table)) {
    if (value === undefined || PASSED_OVER.has(name)) continue;
    const entry = { [name]: value as unknown };
    const match = text.within(field, asText(entry), (redactor) => asText(redactor.data(entry)));
    if (match) return match;
  }
  return undefined;
}

/** Other clients send the same value as a number, a typed number or bytes. */
function asText(value: unknown): string {
  if (Array.isArray(value)) return value.map(asText).join(', ');
  if (!isPlainObject(value)) return String(value);
  if ('!' in value && 'value' in value) return asText(value.value);
  return Object.entries(value)
    .map(([name, item]) => `${name}: ${asText(item)}`)
    .join(', ');
}
