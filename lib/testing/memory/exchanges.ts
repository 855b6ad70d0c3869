import { isDeepStrictEqual } from 'node:util';
import type { BindingSpec, ExchangeSpec } from '../../broker/port.js';
import { PAUSE_ARGUMENT } from '../../broker/topology/side-queues.js';
import type { MessageHeaders, WireMessage } from '../../messages/message.js';
import { topicMatcher } from '../../messages/topic-pattern.js';
import type { BrokerContext } from './broker-context.js';
import { accessRefused, notFound, preconditionFailed, requireEquivalent, transmitTable } from './wire.js';

type Matcher = (routingKey: string, headers: MessageHeaders) => boolean;

interface Exchange extends ExchangeSpec {
  bindings: { readonly spec: BindingSpec; readonly matches: Matcher }[];
}

const MATCHERS: Record<string, ((binding: BindingSpec) => Matcher) | undefined> = {
  direct: (binding) => (routingKey) => routingKey === binding.routingKey,
  fanout: () => () => true,
  topic: (binding) => topicMatcher(binding.routingKey),
  headers: headersMatcher,
};
const BUILT_IN = { direct: 'direct', fanout: 'fanout', topic: 'topic', headers: 'headers', match: 'headers' };
const ALTERNATE = 'alternate-exchange';

/** The exchanges and bindings of one virtual host. */
export class Exchanges {
  private readonly all = new Map<string, Exchange>();

  constructor(
    private readonly describe: (name: string) => string,
    private readonly context: BrokerContext,
  ) {
    const flags = { durable: true, internal: false, autoDelete: false, arguments: {} };
    for (const [suffix, type] of Object.entries(BUILT_IN))
      this.all.set(`amq.${suffix}`, { name: `amq.${suffix}`, type, ...flags, bindings: [] });
  }

  has(name: string): boolean {
    return name === '' || this.all.has(name);
  }

  require(name: string): void {
    if (!this.has(name)) throw notFound(this.describe(name));
  }

  requirePublishable(name: string): void {
    this.require(name);
    if (this.all.get(name)?.internal)
      throw accessRefused(`cannot publish to internal ${this.describe(name)}`);
  }

  declare(given: ExchangeSpec): void {
    const { name, type } = given;
    const what = this.describe(name);
    if (!MATCHERS[type]) throw this.context.unmodelled(`the type "${type}" of ${what}`);
    // RabbitMQ neither acts on this argument nor compares it.
    const { [PAUSE_ARGUMENT]: _, ...table } = given.arguments;
    const spec = { ...given, arguments: this.context.readArguments(table, [ALTERNATE], what) };
    const current = this.all.get(name);
    if (current) return requireEquivalent(what, identityOf(spec), identityOf(current));
    this.requireOwn(name);
    this.all.set(name, { ...spec, bindings: [] });
  }

  delete(name: string, ifUnused: boolean = false): void {
    this.requireOwn(name);
    if (ifUnused && this.all.get(name)?.bindings.length)
      throw preconditionFailed(`${this.describe(name)} in use`);
    this.all.delete(name);
    this.unbindAll('exchange', name);
  }

  bind(binding: BindingSpec): void {
    const spec = { ...binding, arguments: transmitTable(binding.arguments) };
    const source = this.bindable(spec.source);
    if (spec.to === 'exchange') this.bindable(spec.destination);
    if (source.bindings.some((other) => isDeepStrictEqual(other.spec, spec))) return;
    source.bindings.push({ spec, matches: MATCHERS[source.type]!(spec) });
  }

  unbind(binding: BindingSpec): void {
    const spec = { ...binding, arguments: transmitTable(binding.arguments) };
    this.removeBindings((other) => isDeepStrictEqual(other, spec));
  }

  unbindAll(to: BindingSpec['to'], destination: string): void {
    this.removeBindings((spec) => spec.to === to && spec.destination === destination);
  }

  /** The names of the queues that a message goes to, each once. */
  route({ exchange, routingKey, properties: { headers = {} } }: WireMessage): string[] {
    const keys = [routingKey, ...((headers.CC ?? []) as string[]), ...((headers.BCC ?? []) as string[])];
    if (exchange === '') return [...new Set(keys)];
    const reached = { queue: new Set<string>(), exchange: new Set([exchange]) };
    // The loop also visits what is added to the set meanwhile.
    for (const name of reached.exchange) {
      const { bindings = [], arguments: table } = this.all.get(name) ?? {};
      const matched = bindings.filter(({ matches }) => keys.some((key) => matches(key, headers)));
      for (const { spec } of matched) reached[spec.to].add(spec.destination);
      const alternate = table?.[ALTERNATE];
      if (matched.length === 0 && typeof alternate === 'string') reached.exchange.add(alternate);
    }
    return [...reached.queue];
  }

  private removeBindings(isGone: (spec: BindingSpec) => boolean): void {
    for (const exchange of this.all.values()) {
      const wasUsed = exchange.bindings.length > 0;
      exchange.bindings = exchange.bindings.filter(({ spec }) => !isGone(spec));
      if (exchange.autoDelete && wasUsed && exchange.bindings.length === 0) this.delete(exchange.name);
    }
  }

  private bindable(name: string): Exchange {
    if (name === '') this.requireOwn(name);
    this.require(name);
    return this.all.get(name) as Exchange;
  }

  private requireOwn(name: string): void {
    if (name === '') throw accessRefused('operation not permitted on the default exchange');
    if (name.startsWith('amq.'))
      throw accessRefused(`exchange name '${name}' contains reserved prefix 'amq.*'`);
  }
}

function identityOf({ type, durable, autoDelete, internal, arguments: table }: ExchangeSpec): MessageHeaders {
  return { type, durable, auto_delete: autoDelete, internal, ...table };
}

function headersMatcher({ arguments: { 'x-match': mode = 'all', ...table } }: BindingSpec): Matcher {
  const [, quantity, withX] = /^(all|any)(-with-x)?$/.exec(mode as string) ?? [];
  if (!quantity)
    throw preconditionFailed('Invalid x-match field value; expected all, any, all-with-x, or any-with-x');
  const wanted = Object.entries(table).filter(([key]) => withX || !key.startsWith('x-'));
  return (_, headers) =>
    wanted[quantity === 'all' ? 'every' : 'some'](([key, value]) =>
      value === null ? key in headers : isDeepStrictEqual(headers[key], value),
    );
}
