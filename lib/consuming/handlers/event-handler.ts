import { type QueueDeclaration, temporaryQueue } from '../../broker/topology/declaration.js';
import { brokerName, type EventContract } from '../../messages/contracts/contract.js';
import { flag, name } from '../../primitives/option-parser.js';
import { HandlerBuilder, type HandlerConfig } from './handler-builder.js';
import { type QueueSourceOptions, sourceFields, workFields, type WorkOptions } from './handler-options.js';
import type { Handler, HandlerDefinition } from './handler.js';
import type { CoreFields, StageOptionsOf } from './stage-options.js';

export interface EventHandlerOptions<Payload = any>
  extends WorkOptions<Payload>, QueueSourceOptions, StageOptionsOf<'event', Payload> {
  /** Handlers of one group share the events; each group gets a copy. Default: the module's `serviceName`. */
  group?: string;
  /**
   * Gives each instance a temporary queue. Failures are retried in place, and logged when attempts run out. Without a
   * contract, the exchange may have any type. A missing one is created as `topic`.
   */
  broadcast?: boolean;
}

/** What a contract would otherwise say. */
export interface EventSourceOptions {
  exchange: string;
  /** An event's name, or a topic pattern such as `order.*`. */
  pattern: string;
}

type Options = EventHandlerOptions & Partial<EventSourceOptions>;

const eventFields: CoreFields<Options> = {
  ...workFields,
  ...sourceFields,
  exchange: name,
  pattern: name,
  group: name,
  broadcast: flag,
};

/** Builds the event handlers of one connection, and sees that no two derive the same queue. */
export class EventHandlers {
  private readonly derived = new Map<string, string>();

  constructor(
    private readonly config: HandlerConfig,
    private readonly problems: string[],
  ) {}

  build(definition: HandlerDefinition): Handler | undefined {
    const builder = new HandlerBuilder<Options>(definition, 'event', eventFields, this.config, this.problems);
    const { exchange, pattern, payload } = builder.options;
    builder.leaveToContract('exchange', 'pattern');
    if (builder.isSound && builder.contracts.length === 0) {
      if (exchange === undefined) builder.problem('exchange is missing or undefined; name it');
      if (pattern === undefined)
        builder.problem("pattern is missing or undefined; give an event's name, or '#' for all");
    }
    if (!builder.isSound) return undefined;

    const contracts = builder.contracts as EventContract[];
    const events = contracts.map((contract) => ({
      exchange: brokerName(contract, this.config.names),
      pattern: contract.name,
      ...builder.reading(payload ?? contract.payload, contract),
    }));
    if (events.length === 0)
      events.push({ exchange: exchange!, pattern: pattern!, ...builder.reading(payload) });
    const first = events[0]!;
    const isList = events.length > 1;
    const queue = this.queueOf(builder, definition.label, first, isList);
    // A contract's events are emitted to a topic exchange. Another client may broadcast through any type.
    const type = builder.options.broadcast && contracts.length === 0 ? undefined : 'topic';
    const readerFor: Handler['readerFor'] = (from, key) =>
      events.find((event) => event.exchange === from && event.pattern === key);
    return builder.finish(
      'event',
      queue && {
        queue,
        bindings: events.map((event) => ({ exchange: event.exchange, type, routingKeys: [event.pattern] })),
        reader: first.reader,
        format: first.format,
        readerFor: isList ? readerFor : undefined,
      },
    );
  }

  private queueOf(
    builder: HandlerBuilder<Options>,
    label: string,
    { exchange, pattern }: EventSourceOptions,
    isList: boolean,
  ): QueueDeclaration | undefined {
    const { options } = builder;
    const { serviceName, defaults } = this.config;
    const { queue, group = serviceName, queueOptions = defaults.queueOptions } = options;
    if (options.broadcast) {
      for (const key of ['queue', 'group', 'queueOptions', 'offset'] as const) {
        if (options[key] !== undefined)
          builder.problem(`broadcast has a temporary queue of its own; remove ${key}`);
      }
      return temporaryQueue(`broadcast.${this.config.clock.newId()}`, label);
    }
    if (queue !== undefined) return builder.queueNamed(queue, queueOptions);
    if (isList) return builder.problem('a list of events has no name to derive a queue from; set queue');
    if (group === undefined) {
      return builder.problem(
        "its queue is named after its group; set the module's serviceName, or group, or queue",
      );
    }
    const derived = `${group}.${exchange}.${pattern}`;
    const other = this.derived.get(derived);
    if (other !== undefined) {
      builder.problem(
        `${other} already has the queue "${derived}", so each would miss events; set group on one of them`,
      );
    }
    this.derived.set(derived, label);
    return builder.queueNamed(derived, queueOptions);
  }
}
