import type { BodyCodecs } from '../../codecs/body-codecs.js';
import { JSON_TYPE } from '../../codecs/codec.js';
import { asEnvelope, type NestEnvelope } from '../../codecs/nest-envelope.js';
import type { BodyFormat } from '../../codecs/codec.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { ConsumingDeps } from './consuming-deps.js';

/**
 * Turns a body into the handler's payload: decodes it, and then validates it. Gives the payload or a promise of it.
 * An `UnreadableError` means that the message is malformed or invalid, and a thrown `Outcome` is carried out.
 */
export function readPayload(delivery: Delivery, handler: Handler, deps: ConsumingDeps): unknown {
  const { codecs, redactPayload } = deps;
  const { reader, format } = handler.readerFor?.(delivery.exchange, delivery.routingKey) ?? handler;
  const { body, properties } = delivery.opened;
  const decoded = delivery.envelope
    ? readNestEnvelope(delivery, codecs).data
    : decode(delivery, format, codecs);
  // A retry or a parked copy needs the bytes as they came, whatever the handler does to its own.
  const value = decoded === delivery.message.body ? Buffer.from(body) : decoded;
  if (!reader.check) return value;
  const readJson = delivery.envelope ? undefined : codecs.jsonReader(decoded, body, properties, format);
  return reader.check(value, redactPayload, readJson);
}

/** Reads the body of a message of `@nestjs/microservices`. */
export function readNestEnvelope(delivery: Delivery, codecs: BodyCodecs): NestEnvelope {
  return asEnvelope(decode(delivery, { contentType: JSON_TYPE }, codecs));
}

/** `maxMessageBytes` bounds what arrived. A middleware that fetches a larger body has a limit of its own. */
function decode({ opened, message }: Delivery, format: BodyFormat, codecs: BodyCodecs): unknown {
  const { body, properties } = opened;
  const isAllowed = message.body.length <= codecs.maxBytes;
  return codecs.decode(
    body,
    properties,
    format,
    isAllowed ? Math.max(codecs.maxBytes, body.length) : undefined,
  );
}
