import type { Channel as Native, Message } from 'amqplib';
import { plainValue, PROPERTY_BYTES } from '../../messages/exact-properties.js';
import { isPlainObject, MAX_TABLE_BYTES, tableBytes } from '../../messages/field-table.js';
import type {
  IncomingMessage,
  MessageHeaders,
  MessageProperties,
  OutgoingMessage,
} from '../../messages/message.js';
import { isEncodedField } from '../../messages/wire/table-layout.js';
import { HeadersTooLargeError } from '../../primitives/errors.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import { ignore } from '../../primitives/waiting.js';
import type { ContentListener } from '../frames/content-reader.js';

/** How one channel's messages, acks and confirms travel: through our own codec, or through amqplib's. */
export interface ContentPath {
  /** Returns whether the socket has room for more. If not, the amqplib channel emits `drain` when it has. */
  publish(message: OutgoingMessage): boolean;
  ack(deliveryTag: number, multiple: boolean): void;
  nack(deliveryTag: number, requeue: boolean): void;
  get(queue: string): Promise<IncomingMessage | undefined>;
  /** Leaves the channel's incoming frames to amqplib from now on. */
  release(): void;
}

/** Deliveries that amqplib decodes go to the callback that `consume` gave it, and not to this listener. */
export type ChannelListener = Omit<ContentListener, 'fetched'>;

export type ContentPathFactory = (channel: Native, listener: ChannelListener) => ContentPath;

interface Confirm {
  readonly deliveryTag: number;
  readonly multiple: boolean;
}

/** Carries a channel's messages through amqplib's own codec, for when the fast path is off. */
export function standardPath(channel: Native, listener: ChannelListener, frameLimit: number): ContentPath {
  channel.on('return', (message: Message) => listener.returned(incoming(message)));
  channel.on('ack', (ack: Confirm) => listener.confirmed(ack.deliveryTag, ack.multiple, true));
  channel.on('nack', (nack: Confirm) => listener.confirmed(nack.deliveryTag, nack.multiple, false));
  return {
    publish({ exchange, routingKey, body, properties, mandatory }) {
      // Object.assign, since on Node 20 a spread with a further key makes a new hidden class each time.
      const options = Object.assign({ mandatory }, properties);
      if (PROPERTY_BYTES in options) cutGrownText(options);
      if (options.headers) {
        options.headers = withoutEncodedFields(options.headers);
        if (frameLimit < 2 * MAX_TABLE_BYTES) checkFitsFrame(options, frameLimit);
      }
      return channel.publish(exchange, routingKey, body, options);
    },
    ack: (deliveryTag, multiple) => channel.ack({ fields: { deliveryTag } } as Message, multiple),
    nack: (deliveryTag, requeue) => channel.nack({ fields: { deliveryTag } } as Message, false, requeue),
    get: (queue) => channel.get(queue).then((message) => (message ? incoming(message) : undefined)),
    release: ignore,
  };
}

export function incoming({ fields, content, properties }: Message): IncomingMessage {
  return {
    exchange: fields.exchange,
    routingKey: fields.routingKey,
    body: content,
    properties: properties as MessageProperties,
    deliveryTag: fields.deliveryTag,
    redelivered: fields.redelivered,
  };
}

/** Properties cannot span frames, and a frame that is too large closes the connection. */
function checkFitsFrame({ headers = {}, ...rest }: MessageProperties, frameLimit: number): void {
  const bytes = tableBytes(headers, 'headers', -Infinity) + tableBytes(rest) + 32;
  if (bytes > frameLimit) throw new HeadersTooLargeError(frameLimit);
}

/** Each byte that is not UTF-8 has grown to three in the text that stands for it. */
function cutGrownText(properties: object): void {
  for (const [name, value] of Object.entries(properties)) {
    if (typeof value === 'string') Reflect.set(properties, name, cutToBytes(value, MAX_SHORT_BYTES));
  }
}

/** amqplib cannot write the values that an imported message holds as bytes, so it gets the nearest that it can. */
function withoutEncodedFields(table: MessageHeaders): MessageHeaders {
  if (!Object.values(table).some((value) => typeof value === 'object')) return table;
  return Object.fromEntries(Object.entries(table).map(([name, value]) => [name, nearest(value)]));
}

function nearest(value: unknown): unknown {
  if (isEncodedField(value)) return plainValue(value);
  if (Array.isArray(value)) return value.map(nearest);
  if (!isPlainObject(value)) return value;
  const isWrapped = value['!'] === 'table' && isPlainObject(value.value);
  return isWrapped
    ? { '!': 'table', value: withoutEncodedFields(value.value as MessageHeaders) }
    : withoutEncodedFields(value);
}
