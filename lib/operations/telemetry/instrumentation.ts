import {
  type Attributes,
  context,
  type Link,
  ROOT_CONTEXT,
  SpanKind,
  trace,
  type Tracer,
} from '@opentelemetry/api';
import type {
  AttemptInstrumentation,
  Instrumentation,
  WatchedHandler,
} from '../../messages/instrumentation.js';
import type { MessageContext, OutgoingMessage } from '../../messages/message.js';
import type { OutcomeName } from '../../messages/outcome.js';
import type { RabbitError } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import {
  addMessageAttributes,
  Convention,
  conversationOf,
  destinationOf,
  errorTypeOf,
  FORMER_RPC_STATUS,
  Labels,
  markFailed,
  Own,
  ServerAttributes,
  SpanAttributes,
  SYSTEM,
} from './attributes.js';
import type { Instruments } from './metrics.js';
import { Tally } from './tally.js';
import { readContext, writeContext } from './trace-headers.js';

/** What the messages of one destination, or of one handler, have in common. It is built for the first of them. */
interface Series {
  readonly spanName: string;
  readonly spanAttributes: SpanAttributes;
  readonly labels: Attributes;
  /** The labels of the duration. */
  readonly timed: Attributes;
  readonly successes: Tally;
}

/** Turns one connection's publishes, calls and attempts into spans and measurements. */
export class TelemetryInstrumentation implements Instrumentation {
  private readonly server: ServerAttributes;
  private readonly destinations = new Labels();
  private readonly statusCodes = new Labels();
  private readonly errorTypes = new Labels();
  readonly queues = new Labels((name) => this.host.planned.queues.some(({ queue }) => queue === name));
  private readonly handlers = new Labels((name) =>
    this.host.planned.queues.some(({ names }) => names.includes(name)),
  );
  /** By the destination's label, so that the cap on labels bounds these too. */
  private readonly sent = { publish: new Map<string, Series>(), call: new Map<string, Series>() };
  private readonly processed = new WeakMap<WatchedHandler, Series>();

  constructor(
    private readonly host: ExtensionHost,
    private readonly tracer: Tracer,
    private readonly instruments: Instruments,
  ) {
    this.server = new ServerAttributes(host);
  }

  sending(kind: 'publish' | 'call', message: OutgoingMessage): (error?: RabbitError) => void {
    const { published, confirmTime, callTime } = this.instruments;
    const { properties } = message;
    const { spanName, spanAttributes, labels, timed, successes } = this.seriesTo(
      kind,
      destinationOf(message),
    );
    const attributes = spanAttributes.on(this.server.publishing);
    addMessageAttributes(attributes, message.routingKey, properties, message.body);
    attributes[Convention.conversationId] = conversationOf(properties);
    const active = context.active();
    // A message that was stored with its trace, as in an outbox table, goes on with that trace.
    const parent = trace.getSpan(active) ? active : readContext(properties.headers, active);
    const spanKind = kind === 'call' ? SpanKind.CLIENT : SpanKind.PRODUCER;
    const span = this.tracer.startSpan(spanName, { kind: spanKind, attributes }, parent);
    const inSpan = trace.setSpan(parent, span);
    writeContext(inSpan, properties);
    const startedAt = this.host.clock.elapsed();

    return (error) => {
      const failed = error && { [Convention.errorType]: error.code };
      // A failure of the remote handler is no failure to send.
      const wasSent = kind === 'call' && error?.maybeDelivered && error.code !== 'NO_RESPONDER';
      if (!failed || wasSent) successes.count(span, inSpan);
      else published.add(1, { ...labels, ...failed }, inSpan);
      const code = error?.remote?.code;
      const status = kind === 'call' &&
        code !== undefined && { [Convention.rpcStatus]: this.statusCodes.of(code) };
      const ended = failed ? { ...timed, ...failed, ...status } : timed;
      (kind === 'call' ? callTime : confirmTime).record(this.secondsSince(startedAt), ended, inSpan);
      if (code !== undefined) span.setAttributes({ [Convention.rpcStatus]: code, [FORMER_RPC_STATUS]: code });
      if (error) markFailed(span, error.code, error, this.host);
      span.end();
    };
  }

  storing({ properties }: OutgoingMessage): void {
    writeContext(context.active(), properties);
  }

  handling(handler: WatchedHandler, contexts: readonly MessageContext[]): AttemptInstrumentation {
    return this.process(handler, contexts as [MessageContext], true);
  }

  refused(
    handler: WatchedHandler | undefined,
    ctx: MessageContext,
    outcome: OutcomeName,
    error: unknown,
  ): void {
    this.process(handler, [ctx], false).end([outcome], error);
  }

  /** The labels of an event, as its publishes have them. */
  event(exchange: string, name: string): Attributes {
    return {
      [Own.connection]: this.host.name,
      [Convention.destination]: this.destinations.of(`${exchange}:${name}`),
    };
  }

  /** The labels of a queue and its handler. */
  consumer(queue: string, handler?: string): Attributes {
    return {
      [Own.connection]: this.host.name,
      [Convention.destination]: this.queues.of(queue),
      ...(handler !== undefined && { [Own.handler]: this.handlers.of(handler) }),
    };
  }

  /** A failure's series has the error's type as a label, so only that of successes can be foreseen. */
  startHandledSeries(queue: string, handler: string): void {
    const labels = { ...this.operation('process', 'process'), ...this.consumer(queue, handler) };
    this.instruments.handled.add(0, { ...labels, [Own.outcome]: 'ack' });
  }

  private process(
    handler: WatchedHandler | undefined,
    contexts: readonly [MessageContext, ...MessageContext[]],
    hasHandlerRun: boolean,
  ): AttemptInstrumentation {
    const { handled, handlerTime } = this.instruments;
    const [first] = contexts;
    const { spanName, spanAttributes, labels, successes } = this.seriesOf(first.queue, handler);
    const isBatch = hasHandlerRun && handler?.settings.batch !== undefined;
    // A span has one parent, so a batch starts a trace of its own and links to those of its messages.
    const parent = isBatch ? ROOT_CONTEXT : readContext(first.headers);
    const links: Link[] = [];
    for (const ctx of contexts) {
      const origin = trace.getSpanContext(isBatch ? readContext(ctx.headers) : parent);
      if (origin) links.push({ context: origin });
    }
    const attributes = spanAttributes.on(this.server.consuming);
    if (isBatch) attributes[Convention.batchSize] = contexts.length;
    else {
      addMessageAttributes(attributes, first.routingKey, first.properties, first.raw);
      attributes[Convention.conversationId] = first.correlationId;
      attributes[Own.attempt] = first.attempt;
    }
    const kind = handler?.kind === 'rpc' ? SpanKind.SERVER : SpanKind.CONSUMER;
    const span = this.tracer.startSpan(spanName, { kind, attributes, links }, parent);
    const inSpan = trace.setSpan(parent, span);
    const startedAt = this.host.clock.elapsed();

    return {
      around: (call) => context.with(inSpan, call),
      end: (outcomes, error) => {
        const names = outcomes.map((outcome) => outcome ?? 'lost');
        const reported = names.includes('poison') ? 'poison' : undefined;
        const type = error === undefined ? reported : this.errorTypes.of(errorTypeOf(error));
        const ended = type === undefined ? labels : { ...labels, [Convention.errorType]: type };
        for (const outcome of names) {
          if (outcome === 'ack' && (isBatch || type === undefined)) successes.count(span, inSpan);
          else handled.add(1, { ...ended, [Own.outcome]: outcome }, inSpan);
        }
        if (hasHandlerRun) handlerTime.record(this.secondsSince(startedAt), ended, inSpan);
        span.setAttribute(Own.outcome, names.length === 1 ? names[0]! : [...new Set(names)].join(','));
        const cause = error ?? 'the handler returned Outcome.poison';
        if (type !== undefined) markFailed(span, type, cause, this.host);
        span.end();
      },
    };
  }

  private secondsSince(startedAt: number): number {
    return (this.host.clock.elapsed() - startedAt) / 1000;
  }

  private seriesTo(kind: 'publish' | 'call', name: string): Series {
    const destination = this.destinations.of(name);
    const known = this.sent[kind].get(destination);
    if (known?.spanAttributes.destination === name) return known;
    const labels = { ...this.operation(kind, 'send'), [Convention.destination]: destination };
    const timed = kind === 'call' ? this.call(destination) : labels;
    const series = {
      spanName: `${kind} ${destination}`,
      spanAttributes: new SpanAttributes({ ...labels, ...timed }, name),
      labels,
      timed,
      successes: known?.successes ?? new Tally(this.instruments.published, labels),
    };
    this.sent[kind].set(destination, series);
    return series;
  }

  /** A temporary queue gets a new name on each connection. */
  private seriesOf(queue: string, handler: WatchedHandler | undefined): Series {
    const known = handler && this.processed.get(handler);
    if (known?.spanAttributes.destination === queue) return known;
    const plan = this.host.queues.find((candidate) => candidate.queue === queue);
    const isTemporary = plan !== undefined && (plan.queueKind === 'temporary' || plan.goesWhenUnused);
    const labels = { ...this.operation('process', 'process'), ...this.consumer(queue, handler?.name) };
    const series = {
      spanName: `process ${labels[Convention.destination] as string}`,
      spanAttributes: new SpanAttributes(labels, queue, isTemporary || known?.spanAttributes.isTemporary),
      labels,
      timed: labels,
      successes: new Tally(this.instruments.handled, { ...labels, [Own.outcome]: 'ack' }),
    };
    if (handler) this.processed.set(handler, series);
    return series;
  }

  private operation(name: string, type: 'send' | 'process'): Attributes {
    return {
      [Convention.system]: SYSTEM,
      ...this.server.configured,
      [Convention.operationName]: name,
      [Convention.operationType]: type,
      [Own.connection]: this.host.name,
    };
  }

  private call(method: string): Attributes {
    return {
      ...this.server.configured,
      [Convention.rpcSystem]: SYSTEM,
      [Convention.rpcMethod]: method,
      [Own.connection]: this.host.name,
    };
  }
}
