import type { BodyCodecs } from '../../codecs/body-codecs.js';
import type { Delivery } from '../../consuming/channel/delivery.js';
import { errorText } from '../../logging/text.js';
import type { OutgoingMessage } from '../../message/message.js';
import type { MiddlewareChain } from '../../message/middleware-chain.js';
import {
  checkResult,
  nestReplies,
  plainReplies,
  type Reply,
  type ReplyBody,
  type ReplyDialect,
  type ResultRules,
} from '../wire/reply-format.js';
import type { Replier } from './replier.js';
import type { RequestTerms } from './request-terms.js';

export interface ReplyEncoderDeps {
  readonly replier: Replier;
  readonly codecs: BodyCodecs;
  readonly middleware: MiddlewareChain;
  readonly redactPayload: boolean;
}

/** Makes the message for one reply of a handler: encoded, validated and passed through the middleware. */
export class ReplyEncoder {
  constructor(
    private readonly rules: ResultRules,
    private readonly terms: RequestTerms,
    private readonly deps: ReplyEncoderDeps,
  ) {}

  /** Throws, or rejects, when the reply cannot be sent as it is. */
  encode(delivery: Delivery, reply: Reply): OutgoingMessage | Promise<OutgoingMessage> {
    const { replier, codecs, middleware } = this.deps;
    const { properties } = delivery.message;
    const dialect = this.terms.speaksNest(delivery) ? nestReplies : plainReplies;
    // With middleware, maxMessageBytes applies to what the middleware gives.
    const maxBytes = middleware.outgoing ? Infinity : codecs.maxBytes;
    const body = dialect.write(reply, codecs, this.rules.format, maxBytes);
    const validation = this.rules.check && reply.result && this.validate(body, dialect);
    return validation
      ? validation.then(() => replier.build(properties, body))
      : replier.build(properties, body);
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
