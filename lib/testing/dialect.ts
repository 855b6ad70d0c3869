import { AsyncLocalStorage } from 'node:async_hooks';
import type { BodyFormat } from '../codecs/codec.js';
import { isContract } from '../contracts/contract.js';
import { Correlation } from '../message/correlation.js';
import type { WireMessage } from '../message/message.js';
import { MessageBuilder, readOptions } from '../publishing/building/message-builder.js';
import { publishOptionsParser } from '../publishing/building/publish-options.js';
import { type Target, Targets } from '../publishing/building/targets.js';
import { blueprints } from '../runtime/blueprints.js';
import type { Runtime } from '../runtime/runtime.js';
import type { RecordedMessage } from './records.js';

/** Writes and reads messages as one connection of the app does: with its `names` and its codecs. */
export class Dialect {
  private readonly targets: Targets;

  constructor(private readonly runtime: Runtime) {
    this.targets = new Targets(
      runtime.settings.names,
      blueprints('off', () => ''),
    );
  }

  target(destination: unknown): Target {
    return this.targets.destination(destination, 'queue', 'event', 'rpc');
  }

  /** The payload is not validated, so that a test can send what a faulty producer would. */
  write(destination: unknown, payload: unknown, options: unknown): WireMessage {
    const { codecs } = this.runtime.deps.handlerConfig;
    const builder = new MessageBuilder(codecs, new Correlation(new AsyncLocalStorage(), {}), false);
    const target = { ...this.target(destination), check: undefined };
    return builder.build(target, payload, readOptions(publishOptionsParser, options), true).message;
  }

  /** `source` may be a contract, whose schema may bring a codec. */
  read({ exchange, routingKey, body, properties }: WireMessage, source?: unknown): RecordedMessage {
    const format: BodyFormat = isContract(source)
      ? { ...this.target(source).format, contentType: undefined }
      : {};
    let payload: unknown = body;
    try {
      payload = this.runtime.deps.handlerConfig.codecs.decode(body, properties, format);
    } catch {
      // The bytes stand in for it.
    }
    return { exchange, routingKey, payload, headers: properties.headers ?? {}, properties, raw: body };
  }
}
