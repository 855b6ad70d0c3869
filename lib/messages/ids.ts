import type { AsyncLocalStorage } from 'node:async_hooks';
import { createHash } from 'node:crypto';
import { isThenable } from '../primitives/async.js';
import type { Clock } from '../primitives/clock.js';
import { errorText, ignore, RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { fitsShort } from '../primitives/logging/text.js';
import { Header, type MessageProperties } from './message.js';
import { headerOf } from './received-properties.js';

/** Replaces how correlation ids are found and made. Where a function gives no id or throws, the default applies. */
export interface CorrelationStrategy {
  /** Finds the id of an incoming message. */
  read?(properties: Readonly<MessageProperties>): string | undefined;
  /** Makes an id when there is none to read or inherit, for example from the current HTTP request. */
  create?(): string | undefined;
}

/** A batch has no one correlation id to pass on. */
export interface RunningWork {
  readonly queue: string;
  readonly correlationId?: string;
}

/** The message whose handler is running. One for each app, shared by its connections. */
export type CurrentMessage = AsyncLocalStorage<RunningWork | undefined>;

export class Correlation {
  private readonly reported = new Set<keyof CorrelationStrategy>();

  constructor(
    readonly current: CurrentMessage,
    private readonly strategy: CorrelationStrategy,
    private readonly clock: Clock,
    private readonly log?: Log,
  ) {}

  ofIncoming(properties: MessageProperties): string {
    const header = text(headerOf(properties, Header.correlationId));
    const property = text(properties.correlationId);
    // On a request, the property only matches the reply to its call.
    const stated = properties.replyTo ? (header ?? property) : (property ?? header);
    return this.ask('read', properties) ?? stated ?? this.ask('create') ?? this.clock.newId();
  }

  /** The id for a message whose sender named none. */
  inherited(): string | undefined {
    const id = this.current.getStore()?.correlationId ?? this.ask('create');
    return id === undefined || fitsShort(id) ? id : shortId(id);
  }

  /** An id is not worth a message, so a strategy that fails gives way to the default. */
  private ask(method: keyof CorrelationStrategy, properties?: MessageProperties): string | undefined {
    try {
      const id: unknown = properties ? this.strategy.read?.(properties) : this.strategy.create?.();
      if (!isThenable(id)) return text(id);
      id.then(undefined, ignore);
      throw new TypeError('it returned a promise, and must be synchronous');
    } catch (error) {
      if (this.reported.has(method)) return undefined;
      this.reported.add(method);
      const next = 'The default applies whenever it fails, without a further line';
      this.log?.error(`correlation.${method} failed: ${errorText(error)}. ${next}.`, error);
      return undefined;
    }
  }
}

function text(value: unknown): string | undefined {
  const id = Buffer.isBuffer(value) || typeof value === 'number' ? value.toString() : value;
  return typeof id === 'string' && id !== '' ? id : undefined;
}

/**
 * Hashes any text to a hexadecimal id that fits AMQP's 255 bytes. The same text always gives the same id.
 * `algorithm` is any that `node:crypto` knows; another throws `CONFIG`.
 */
export function shortId(text: string, algorithm: string = 'sha256'): string {
  if (typeof text !== 'string') throw new RabbitError('CONFIG', 'shortId needs a string');
  try {
    return createHash(algorithm).update(text).digest('hex');
  } catch (cause) {
    throw new RabbitError('CONFIG', `shortId: "${algorithm}" is not a hash algorithm; try "sha256"`, {
      cause,
    });
  }
}
