import { type Declaration, exchangeKey } from '../../broker/topology/declaration.js';
import { NOT_YET } from '../../messages/codecs/body-limits.js';
import { type NestEnvelope, patternKey } from '../../messages/codecs/nest-envelope.js';
import { bySpecificity, topicMatcher } from '../../messages/topic-pattern.js';
import type { Delivery } from '../channel/delivery.js';
import { ignoresKeys } from './handler-options.js';
import type { Handler } from './handler.js';

/** Finds the handler of the most specific pattern. Exact keys cost one look-up, however many there are. */
class PatternTable {
  private readonly byPattern = new Map<string, Handler>();
  private readonly exact = new Map<string, Handler>();
  private readonly wild: { pattern: string; matches: (key: string) => boolean; handler: Handler }[] = [];

  /** Returns the other handler that already has this pattern, if any. */
  add(pattern: string, hasWildcards: boolean, handler: Handler): Handler | undefined {
    const taken = this.byPattern.get(pattern);
    if (taken) return taken === handler ? undefined : taken;
    this.byPattern.set(pattern, handler);
    if (!hasWildcards || !/[*#]/.test(pattern)) return void this.exact.set(pattern, handler);
    this.wild.push({ pattern, matches: topicMatcher(pattern), handler });
    this.wild.sort((a, b) => bySpecificity(a.pattern, b.pattern));
    return undefined;
  }

  find(key: string): Handler | undefined {
    return this.exact.get(key) ?? this.wild.find(({ matches }) => matches(key))?.handler;
  }
}

/** Picks, among the handlers of one queue, the one for a message. */
export class Router {
  private readonly byExchange = new Map<string, PatternTable>();
  /** Handlers that are bound with the key `''` to an exchange of an unstated type, which may be a fanout. */
  private readonly keyless = new Map<string, Handler>();
  private enveloped: PatternTable | undefined;
  private fallback: Handler | undefined;

  constructor(handlers: readonly Handler[], topology: ReadonlyMap<string, Declaration>, problems: string[]) {
    for (const handler of handlers) {
      const clash = (other: Handler | undefined, what: string): void => {
        if (!other) return;
        const both = `${other.label} and ${handler.label} both take ${what} on queue "${handler.queue.spec.name}"`;
        problems.push(`${both}; give each its own key or its own queue`);
      };
      const { pattern, bindings } = handler;
      if (pattern !== undefined) {
        this.enveloped ??= new PatternTable();
        clash(this.enveloped.add(pattern, bindings.length > 0, handler), `pattern ${pattern}`);
      } else if (bindings.length === 0 || handlers.length === 1) {
        clash(this.fallback, 'the messages that match no binding');
        this.fallback ??= handler;
      } else {
        for (const { exchange, routingKeys = [''] } of bindings) {
          const declared = topology.get(exchangeKey(exchange));
          const type = declared?.kind === 'exchange' ? declared.spec.type : 'topic';
          const isUntyped = declared?.kind === 'exchange' && declared.stated === 'nothing';
          if (isUntyped && routingKeys.includes('')) this.keyless.set(exchange, handler);
          const table = this.byExchange.get(exchange) ?? new PatternTable();
          this.byExchange.set(exchange, table);
          if (ignoresKeys(type)) clash(table.add('#', true, handler), `exchange "${exchange}"`);
          else {
            for (const key of routingKeys)
              clash(table.add(key, type !== 'direct', handler), `"${key}" from exchange "${exchange}"`);
          }
        }
      }
    }
  }

  /** Gives `undefined` when the message's exchange and key do not settle it. */
  byRoute({ exchange, routingKey }: Delivery): Handler | undefined {
    const bound =
      this.byExchange.size > 0
        ? (this.byExchange.get(exchange)?.find(routingKey) ?? this.keyless.get(exchange))
        : undefined;
    return bound ?? (this.enveloped ? undefined : this.fallback);
  }

  /** Finds the handler by the pattern in the body. Throws an `UnreadableError` when the body does not parse. */
  byBody(delivery: Delivery, read: () => NestEnvelope): Handler | undefined {
    if (!this.enveloped) return undefined;
    try {
      const { pattern, id } = read();
      delivery.nestEnvelope = { pattern, id };
      return this.enveloped.find(patternKey(pattern));
    } catch (error) {
      if (this.fallback && error !== NOT_YET) return this.fallback;
      throw error;
    }
  }
}
