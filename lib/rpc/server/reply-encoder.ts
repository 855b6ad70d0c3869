import type { Delivery } from '../../consuming/channel/delivery.js';
import { echoIdBytes } from '../../messages/exact-properties.js';
import { Header } from '../../messages/header-names.js';
import type { MessageProperties, OutgoingMessage } from '../../messages/message.js';
import { headerOf } from '../../messages/received-properties.js';
import { refusal } from '../../primitives/errors.js';
import { cutToBytes, errorText, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import { newId } from '../../primitives/new-id.js';
import { within } from '../../primitives/waiting.js';
import { isDirectReply } from '../wire/reply-address.js';
import {
  checkResult,
  nestReplies,
  plainReplies,
  type Reply,
  type ReplyBody,
  type ReplyDialect,
  type ResultRules,
} from '../wire/reply-format.js';
import { speaksNest } from './request-terms.js';
import type { RpcServerDeps } from './rpc-server-deps.js';

export interface ReplyRules extends ResultRules {
  readonly isNest: boolean;
  readonly sendsErrors: boolean;
  readonly isCancellable: boolean;
}

const MAX_REQUEST_ID_BYTES = 4096;

/** Makes the message for one reply of a handler: encoded, validated and passed through the middleware. */
export class ReplyEncoder {
  constructor(
    private readonly rules: ReplyRules,
    private readonly deps: RpcServerDeps,
  ) {}

  /** Throws, or rejects, when the reply cannot be sent as it is. */
  encode(delivery: Delivery, reply: Reply): OutgoingMessage | Promise<OutgoingMessage> {
    const { codecs, middleware } = this.deps;
    const { properties } = delivery.message;
    const dialect = speaksNest(delivery, this.rules.isNest) ? nestReplies : plainReplies;
    // With middleware, maxMessageBytes applies to what the middleware gives.
    const maxBytes = middleware.outgoing ? Infinity : codecs.maxBytes;
    const body = dialect.write(reply, codecs, this.rules.format, maxBytes);
    const validation = this.rules.check && reply.result && this.validate(body, dialect);
    return validation ? validation.then(() => this.build(properties, body)) : this.build(properties, body);
  }

  /** Addresses the reply and passes it through the `outgoing` middleware. Throws, or rejects, when that fails. */
  private build(request: MessageProperties, reply: ReplyBody): OutgoingMessage | Promise<OutgoingMessage> {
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

  /** A result is checked as its caller will read it, and sent as the handler gave it. */
  private validate({ body, contentType }: ReplyBody, dialect: ReplyDialect): Promise<unknown> | undefined {
    const { rules, deps } = this;
    try {
      const message = { exchange: '', routingKey: '', body, properties: { contentType } };
      const { result = { value: undefined } } = dialect.read(message, deps.codecs, rules.format);
      const checked = checkResult({ result }, message, rules, deps);
      return checked instanceof Promise ? checked.catch(refuse) : undefined;
    } catch (error) {
      return refuse(error);
    }
  }
}

function refuse(cause: unknown): never {
  throw new Error(`its result does not fit the contract: ${errorText(cause)}`, { cause });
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
