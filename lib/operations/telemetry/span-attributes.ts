import type { Attributes } from '@opentelemetry/api';
import { Header } from '../../messages/header-names.js';
import type { MessageProperties } from '../../messages/message.js';
import { Convention, FORMER_SYSTEM, SYSTEM } from './attribute-names.js';
import { ANONYMOUS } from './labels.js';

/** Queues that a broker names last as long as their connection, and reply addresses as long as their channel. */
const SERVER_NAMED = /^amq\.(gen-|rabbitmq\.reply-to)/;

/** A span is no time series, so it names the real destination, and its label only as the template. */
export function spanAttributes(
  labels: Attributes,
  destination: string,
  isTemporary: boolean = false,
): Attributes {
  const label = labels[Convention.destination];
  return {
    ...labels,
    [FORMER_SYSTEM]: SYSTEM,
    [Convention.destination]: destination,
    ...(label !== destination && { [Convention.template]: label }),
    ...(label === ANONYMOUS && { [Convention.anonymous]: true }),
    ...((isTemporary || SERVER_NAMED.test(destination)) && { [Convention.temporary]: true }),
  };
}

export function messageAttributes(
  routingKey: string,
  { messageId }: MessageProperties,
  body: Buffer,
): Attributes {
  return {
    ...(routingKey !== '' && { [Convention.routingKey]: routingKey }),
    ...(messageId !== undefined && { [Convention.messageId]: messageId }),
    [Convention.bodySize]: body.length,
  };
}

/** On a request the property only matches the reply, and the shared id is in the header. */
export function conversationOf({ headers, replyTo, correlationId }: MessageProperties): string | undefined {
  const shared = replyTo === undefined ? undefined : headers?.[Header.correlationId];
  return typeof shared === 'string' ? shared : correlationId;
}
