import { within } from '../../async/waiting.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../logging/text.js';
import { type RabbitError, refusal } from '../../message/errors.js';
import { echoIdBytes } from '../../message/exact-properties.js';
import { Header } from '../../message/header-names.js';
import type { MessageProperties, OutgoingMessage } from '../../message/message.js';
import { newId } from '../../message/new-id.js';
import { headerOf } from '../../message/received-properties.js';
import type { MessageBuilder } from '../../publishing/building/message-builder.js';
import type { Sender } from '../../publishing/sending/sender.js';
import { NO_NEEDS } from '../../topology/declaration.js';
import type { BufferCaps } from '../wire/buffer-caps.js';
import type { DirectWriter } from '../wire/direct-writer.js';
import { isDirectReply } from '../wire/reply-address.js';
import type { ReplyBody } from '../wire/reply-format.js';

export interface ReplierDeps {
  readonly builder: MessageBuilder;
  readonly plain: DirectWriter;
  /** For cancellable calls, whose replies must stay in order with their control messages. */
  readonly controlled: DirectWriter;
  /** For replies to a queue. */
  readonly confirmed: Sender;
  readonly caps: BufferCaps;
  readonly timeoutMs: number;
}

const MAX_REQUEST_ID_BYTES = 4096;
/** How much may be unwritten for requests that are already acked. More would cost memory and gain no speed. */
const MAX_AHEAD = { count: 1000, bytes: 4 * 1024 * 1024 };

/** Sends a reply to where its request asked for it. */
export class Replier {
  constructor(private readonly deps: ReplierDeps) {}

  /** Addresses the reply and passes it through the `outgoing` middleware. Throws, or rejects, when that fails. */
  build(request: MessageProperties, reply: ReplyBody): OutgoingMessage | Promise<OutgoingMessage> {
    const { builder, timeoutMs } = this.deps;
    const { message, ready } = builder.reply(replyMessage(request, reply));
    const finish = (): OutgoingMessage => {
      // After the middleware, which may replace the properties.
      echoIdBytes(request, message.properties);
      return message;
    };
    if (!ready) return finish();
    const late = (): never => {
      throw refusal('TIMEOUT', `the outgoing middleware did not finish the reply within ${timeoutMs} ms`);
    };
    return within(ready, timeoutMs, late).then(finish);
  }

  /**
   * Whether the request may be acked before this reply is written. When it may not, the request keeps its slot,
   * so a slow link or an alarm stops new work instead of filling the memory with replies.
   */
  canRunAhead({ routingKey, body }: OutgoingMessage): boolean {
    const { plain, controlled, caps } = this.deps;
    const count = plain.unwritten.count + controlled.unwritten.count;
    const bytes = plain.unwritten.bytes + controlled.unwritten.bytes + body.length;
    return (
      isDirectReply(routingKey) &&
      count < Math.min(MAX_AHEAD.count, caps.maxBuffered) &&
      bytes <= Math.min(MAX_AHEAD.bytes, caps.maxBufferedBytes)
    );
  }

  /** `done` is called once: for a queue when the reply is confirmed and routed, else when it is written. */
  send(message: OutgoingMessage, isControlled: boolean, done: (error?: RabbitError) => void): void {
    const { plain, controlled, confirmed, timeoutMs } = this.deps;
    if (isDirectReply(message.routingKey)) (isControlled ? controlled : plain).write(message, done);
    else confirmed.submit({ message, needs: NO_NEEDS, timeoutMs, done });
  }
}

function replyMessage(request: MessageProperties, reply: ReplyBody): OutgoingMessage {
  const replyTo = cutToBytes(request.replyTo ?? '', MAX_SHORT_BYTES);
  const isDirect = isDirectReply(replyTo);
  const id = request.correlationId ?? request.messageId;
  const requestId = headerOf(request, Header.requestId);
  const echoed = typeof requestId === 'string' ? cutToBytes(requestId, MAX_REQUEST_ID_BYTES) : requestId;
  const isEchoed = typeof echoed === 'string' || typeof echoed === 'number';
  return {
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
}
