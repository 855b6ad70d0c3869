import { AsyncLocalStorage } from 'node:async_hooks';
import { BodyCodecs } from '../messages/codecs/body-codecs.js';
import type { BodyFormat } from '../messages/codecs/codec.js';
import { isContract } from '../messages/contracts/contract.js';
import { Correlation } from '../messages/ids.js';
import { Instrumentations } from '../messages/instrumentation.js';
import {
  Header,
  type MessageHeaders,
  type MessageProperties,
  type WireMessage,
} from '../messages/message.js';
import { type Draft, MessageBuilder } from '../publishing/building/message-builder.js';
import { publishOptionsParser, readOptions } from '../publishing/building/publish-options.js';
import { type Target, Targets } from '../publishing/building/targets.js';
import type { Runtime } from '../runtime/runtime.js';

export interface RecordedMessage<Payload = any> {
  /** `''` for a message that was sent straight to a queue. */
  readonly exchange: string;
  readonly routingKey: string;
  /** What the body decodes to, so a `Date` is text. A body that does not decode gives its bytes. */
  readonly payload: Payload;
  readonly headers: Readonly<MessageHeaders>;
  readonly properties: Readonly<MessageProperties>;
  readonly raw: Buffer;
}

/** Writes and reads messages as one connection of the app does: with its `names` and its codecs. */
export class Dialect {
  private readonly targets: Targets;
  /** These codecs have no log, since a warning about a record would be none of the app's. */
  private readonly codecs: BodyCodecs;

  constructor(private readonly runtime: Runtime) {
    const { names, codecs, maxMessageBytes, largeIntegers } = runtime.settings;
    this.targets = new Targets(names, 'off');
    this.codecs = new BodyCodecs(codecs, maxMessageBytes, largeIntegers);
  }

  target(destination: unknown): Target {
    return this.targets.destination(destination, 'queue', 'event', 'rpc');
  }

  /**
   * The payload is not validated, and a stated version header stands, so that a test can send what a faulty or an
   * older producer would. The app's `outgoing` middleware runs, but the message is not recorded as the app's own.
   */
  write(destination: unknown, payload: unknown, given: unknown): Draft {
    const { clock, middleware } = this.runtime;
    const builder = new MessageBuilder({
      clock,
      codecs: this.codecs,
      correlation: new Correlation(new AsyncLocalStorage(), {}, this.runtime.clock),
      middleware,
      instrumentations: new Instrumentations(),
      redactPayload: false,
    });
    const options = readOptions(publishOptionsParser, given);
    const target = this.target(destination);
    const version = options.headers?.[Header.schemaVersion] === undefined ? target.version : undefined;
    return builder.build({ ...target, check: undefined, version }, payload, options, {});
  }

  /** `source` may be a contract, whose schema may bring a codec. */
  read({ exchange, routingKey, body, properties }: WireMessage, source?: unknown): RecordedMessage {
    const format: BodyFormat = isContract(source)
      ? { ...this.target(source).format, contentType: undefined }
      : {};
    let payload: unknown = body;
    try {
      payload = this.codecs.decode(body, properties, format);
    } catch {
      // The bytes stand in for it.
    }
    return { exchange, routingKey, payload, headers: properties.headers ?? {}, properties, raw: body };
  }
}
