import { performance } from 'node:perf_hooks';
import { type Attributes, context, ROOT_CONTEXT, SpanKind, trace, type Tracer } from '@opentelemetry/api';
import type { RabbitError } from '../message/errors.js';
import { Header } from '../message/header-names.js';
import type { MessageContext, MessageProperties, OutgoingMessage } from '../message/message.js';
import type { OutcomeName } from '../message/outcome.js';
import type { Instrumentation, AttemptInstrumentation, WatchedHandler } from '../message/instrumentation.js';
import type { Runtime } from '../runtime/runtime.js';
import { Convention, FORMER_SYSTEM, Own, SYSTEM } from './attribute-names.js';
import type { Instruments } from './instruments.js';
import { ANONYMOUS, destinationOf, Labels } from './labels.js';
import { errorTypeOf, markFailed } from './span-failure.js';
import { readContext, writeContext } from './trace-headers.js';

/** Turns one connection's publishes, calls and handler runs into spans and measurements. */
export class TelemetryInstrumentation implements Instrumentation {
  private readonly destinations = new Labels();
  private readonly errorTypes = new Labels();
  private readonly queues = new Labels((name) =>
    this.runtime.planned.queues.some(({ queue }) => queue === name),
  );
  private readonly handlers = new Labels((name) =>
    this.runtime.planned.queues.some(({ handlers }) => handlers.some((handler) => handler.name === name)),
  );

  constructor(
    private readonly runtime: Runtime,
    private readonly tracer: Tracer,
    private readonly instruments: Instruments,
  ) {}

  sending(kind: 'publish' | 'call', message: OutgoingMessage): (error?: RabbitError) => void {
    const { published, confirmTime, callTime } = this.instruments;
    const { properties } = message;
    const name = destinationOf(message);
    const destination = this.destinations.of(name);
    const labels = { ...this.operation(kind, 'send'), [Convention.destination]: destination };
    const active = context.active();
    // A message that was stored with its trace, as in an outbox table, goes on with that trace.
    const parent = trace.getSpan(active) ? active : readContext(properties.headers, active);
    const span = this.tracer.startSpan(
      `${kind} ${destination}`,
      {
        kind: kind === 'call' ? SpanKind.CLIENT : SpanKind.PRODUCER,
        attributes: {
          ...spanAttributes(labels, name),
          ...messageAttributes(message.routingKey, properties, message.body),
          [Convention.conversationId]: conversationOf(properties),
        },
      },
      parent,
    );
    const within = trace.setSpan(parent, span);
    writeContext(within, properties);
    const startedAt = performance.now();

    return (error) => {
      const failed = error && { [Convention.errorType]: error.code };
      // A failure of the remote handler is no failure to send.
      const wasSent = kind === 'call' && error?.maybeDelivered && error.code !== 'NO_RESPONDER';
      published.add(1, wasSent ? labels : { ...labels, ...failed }, within);
      if (kind === 'publish') confirmTime.record(secondsSince(startedAt), { ...labels, ...failed }, within);
      else callTime.record(secondsSince(startedAt), { ...this.call(destination), ...failed }, within);
      if (error?.remote) span.setAttribute(Convention.rpcStatus, error.remote.code);
      if (error) markFailed(span, error.code, error, this.runtime.settings.redactPayload);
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

  /** The labels of a queue and its handler. */
  consumer(queue: string, handler: string | undefined): Attributes {
    return {
      [Own.connection]: this.runtime.name,
      [Convention.destination]: this.queues.of(queue),
      ...(handler !== undefined && { [Own.handler]: this.handlers.of(handler) }),
    };
  }

  private process(
    handler: WatchedHandler | undefined,
    contexts: readonly [MessageContext, ...MessageContext[]],
    isRun: boolean,
  ): AttemptInstrumentation {
    const { handled, handlerTime } = this.instruments;
    const [first] = contexts;
    const labels = { ...this.operation('process', 'process'), ...this.consumer(first.queue, handler?.name) };
    const isBatch = isRun && handler?.settings.batch !== undefined;
    // A span has one parent, so a batch starts a trace of its own and links to those of its messages.
    const parent = isBatch ? ROOT_CONTEXT : readContext(first.headers);
    const links = contexts.flatMap(({ headers }) => {
      const origin = trace.getSpanContext(isBatch ? readContext(headers) : parent);
      return origin ? [{ context: origin }] : [];
    });
    const details = isBatch
      ? { [Convention.batchSize]: contexts.length }
      : {
          ...messageAttributes(first.routingKey, first.properties, first.raw),
          [Convention.conversationId]: first.correlationId,
          [Own.attempt]: first.attempt,
        };
    const span = this.tracer.startSpan(
      `process ${labels[Convention.destination] as string}`,
      {
        kind: handler?.kind === 'rpc' ? SpanKind.SERVER : SpanKind.CONSUMER,
        attributes: { ...spanAttributes(labels, first.queue), ...details },
        links,
      },
      parent,
    );
    const within = trace.setSpan(parent, span);
    const startedAt = performance.now();

    return {
      around: (call) => context.with(within, call),
      end: (outcomes, error) => {
        const names = outcomes.map((outcome) => outcome ?? 'lost');
        const reported = names.includes('poison') ? 'poison' : undefined;
        const type = error === undefined ? reported : this.errorTypes.of(errorTypeOf(error));
        const ended = type === undefined ? labels : { ...labels, [Convention.errorType]: type };
        for (const outcome of names) {
          const isClean = isBatch && outcome === 'ack';
          handled.add(1, { ...(isClean ? labels : ended), [Own.outcome]: outcome }, within);
        }
        if (isRun) handlerTime.record(secondsSince(startedAt), ended, within);
        span.setAttribute(Own.outcome, [...new Set(names)].join(','));
        const cause = error ?? 'the handler returned Outcome.poison';
        if (type !== undefined) markFailed(span, type, cause, this.runtime.settings.redactPayload);
        span.end();
      },
    };
  }

  private operation(name: string, type: 'send' | 'process'): Attributes {
    return {
      [Convention.system]: SYSTEM,
      [Convention.operationName]: name,
      [Convention.operationType]: type,
      [Own.connection]: this.runtime.name,
    };
  }

  private call(method: string): Attributes {
    return {
      [Convention.rpcSystem]: SYSTEM,
      [Convention.rpcMethod]: method,
      [Own.connection]: this.runtime.name,
    };
  }
}

/** A span is no time series, so it names the real destination, and its label only as the template. */
function spanAttributes(labels: Attributes, destination: string): Attributes {
  const label = labels[Convention.destination];
  return {
    ...labels,
    [FORMER_SYSTEM]: SYSTEM,
    [Convention.destination]: destination,
    ...(label !== destination && { [Convention.template]: label }),
    ...(label === ANONYMOUS && { [Convention.anonymous]: true }),
  };
}

function messageAttributes(routingKey: string, { messageId }: MessageProperties, body: Buffer): Attributes {
  return {
    ...(routingKey !== '' && { [Convention.routingKey]: routingKey }),
    ...(messageId !== undefined && { [Convention.messageId]: messageId }),
    [Convention.bodySize]: body.length,
  };
}

/** On a request the property only matches the reply, and the shared id is in the header. */
function conversationOf({ headers, replyTo, correlationId }: MessageProperties): string | undefined {
  const shared = replyTo === undefined ? undefined : headers?.[Header.correlationId];
  return typeof shared === 'string' ? shared : correlationId;
}

function secondsSince(startedAt: number): number {
  return (performance.now() - startedAt) / 1000;
}
