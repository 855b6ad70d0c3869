import type { BodyCodecs } from '../../messages/codecs/body-codecs.js';
import type { Scale } from '../../messages/codecs/body-weight.js';
import { type BodyFormat, JSON_TYPE } from '../../messages/codecs/codec.js';
import { asEnvelope, type NestEnvelope } from '../../messages/codecs/nest-envelope.js';
import { upcastPayload, versionOf } from '../../messages/contracts/versions.js';
import { Header } from '../../messages/header-names.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { awaitNewerInstance } from '../settlement/newer-version.js';
import type { ConsumingDeps } from './consuming-deps.js';

/**
 * Turns a body into the handler's payload: decodes it, upcasts an older version, and validates it. Gives the payload or a
 * promise of it. An `UnreadableError` means that the handler cannot take the message, and a thrown `Outcome` is carried out.
 */
export function readPayload(
  delivery: Delivery,
  handler: Handler,
  plan: QueuePlan,
  deps: ConsumingDeps,
  scale: Scale,
): unknown {
  const { codecs, redactPayload, log } = deps;
  const { reader, format } = handler.readerFor?.(delivery.exchange, delivery.routingKey) ?? handler;
  const { versions, check } = reader;
  const known = versions?.version ?? 1;
  const stated = versions ? versionOf(delivery.ownHeaders[Header.schemaVersion]) : known;
  // Before decoding, since a newer version may have another format.
  if (stated > known) {
    const cause = `the message has version ${stated}, and its contract has version ${known}`;
    throw awaitNewerInstance(delivery, handler, cause, plan, log);
  }

  const { body, properties } = delivery.opened;
  const decoded = delivery.nestEnvelope
    ? readNestEnvelope(delivery, codecs, scale).data
    : decode(delivery, format, codecs, scale);
  // A retry or a parked copy needs the bytes as they came, whatever the handler does to its own.
  const value = decoded === delivery.message.body ? Buffer.from(body) : decoded;
  const readJson =
    check && !delivery.nestEnvelope ? codecs.jsonReader(decoded, body, properties, format) : undefined;
  if (!versions || stated === known) return check ? check(value, redactPayload, readJson) : value;

  const validate = (payload: unknown): unknown =>
    check ? check(payload, redactPayload, payload === value ? readJson : undefined) : payload;
  const upcast = upcastPayload(value, stated, versions, readJson);
  return upcast instanceof Promise ? upcast.then(validate) : validate(upcast);
}

/** Reads the body of a message of `@nestjs/microservices`. */
export function readNestEnvelope(delivery: Delivery, codecs: BodyCodecs, scale: Scale): NestEnvelope {
  return asEnvelope(decode(delivery, { contentType: JSON_TYPE }, codecs, scale));
}

/** `maxMessageBytes` bounds what arrived. A middleware that fetches a larger body has a limit of its own. */
function decode(
  { opened, message }: Delivery,
  format: BodyFormat,
  codecs: BodyCodecs,
  scale: Scale,
): unknown {
  const { body, properties } = opened;
  const isAllowed = message.body.length <= codecs.maxBytes;
  return codecs.decode(
    body,
    properties,
    format,
    isAllowed ? Math.max(codecs.maxBytes, body.length) : undefined,
    scale,
  );
}
