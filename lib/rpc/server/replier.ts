import type { RabbitError } from '../../message/errors.js';
import { Header } from '../../message/header-names.js';
import type { MessageProperties, OutgoingMessage } from '../../message/message.js';
import { newId } from '../../message/new-id.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../logging/text.js';
import { NO_NEEDS } from '../../topology/declaration.js';
import type { Sender } from '../../publishing/sending/sender.js';
import { isDirectReply } from '../wire/reply-address.js';
import type { ReplyBody } from '../wire/reply-format.js';
import type { ReplyAddressValidator } from './reply-address-validator.js';

export interface ReplierDeps {
  readonly screen: ReplyAddressValidator;
  /** Unconfirmed: a direct reply has no queue to be safe in. */
  readonly direct: Sender;
  readonly confirmed: Sender;
  readonly timeoutMs: number;
}

const MAX_REQUEST_ID_BYTES = 4096;

/** Sends a reply to where its request asked for it. */
export class Replier {
  constructor(private readonly deps: ReplierDeps) {}

  /** `done` is called once: for a queue when the reply is confirmed and routed, else when it is written. */
  send(request: MessageProperties, reply: ReplyBody, done: (error?: RabbitError) => void): void {
    const { screen, direct, confirmed, timeoutMs } = this.deps;
    const replyTo = cutToBytes(request.replyTo ?? '', MAX_SHORT_BYTES);
    const isDirect = isDirectReply(replyTo);
    const id = request.correlationId ?? request.messageId;
    const requestId = request.headers?.[Header.requestId];
    const echoed = typeof requestId === 'string' ? cutToBytes(requestId, MAX_REQUEST_ID_BYTES) : requestId;
    const isEchoed = typeof echoed === 'string' || typeof echoed === 'number';
    const message: OutgoingMessage = {
      exchange: '',
      routingKey: replyTo,
      body: reply.body,
      // RabbitMQ 3 returns a mandatory direct reply even when it delivers it.
      mandatory: !isDirect,
      properties: {
        contentType: reply.contentType,
        headers: isEchoed ? { ...reply.headers, [Header.requestId]: echoed } : reply.headers,
        correlationId: id && cutToBytes(id, MAX_SHORT_BYTES),
        deliveryMode: isDirect ? 1 : 2,
        messageId: newId(),
        timestamp: Math.floor(Date.now() / 1000),
      },
    };
    const precondition = isDirect ? screen.check(replyTo) : undefined;
    (isDirect ? direct : confirmed).submit({ message, needs: NO_NEEDS, precondition, timeoutMs, done });
  }
}
