import {
  type Attributes,
  context,
  type Context,
  diag,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  type TextMapGetter,
  trace,
  type Tracer,
} from '@opentelemetry/api';
import { MAX_TABLE_BYTES, tableBytes } from '../../messages/field-table.js';
import type {
  AttemptInstrumentation,
  Instrumentation,
  WatchedHandler,
} from '../../messages/instrumentation.js';
import type {
  MessageContext,
  MessageHeaders,
  MessageProperties,
  OutgoingMessage,
} from '../../messages/message.js';
import type { OutcomeName } from '../../messages/outcome.js';
import type { RabbitError } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import {
  Convention,
  conversationOf,
  destinationOf,
  errorTypeOf,
  FORMER_RPC_STATUS,
  Labels,
  markFailed,
  messageAttributes,
  Own,
  ServerAttributes,
  spanAttributes,
  SYSTEM,
} from './attributes.js';
import type { Instruments } from './metrics.js';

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
  private readonly hasTemporaryQueue = new WeakMap<WatchedHandler, boolean>();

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
          ...this.server.publishing,
          ...(kind === 'call' && this.call(destination)),
          ...messageAttributes(message.routingKey, properties, message.body),
          [Convention.conversationId]: conversationOf(properties),
        },
      },
      parent,
    );
    const inSpan = trace.setSpan(parent, span);
    writeContext(inSpan, properties);
    const startedAt = this.host.clock.elapsed();

    return (error) => {
      const failed = error && { [Convention.errorType]: error.code };
      // A failure of the remote handler is no failure to send.
      const wasSent = kind === 'call' && error?.maybeDelivered && error.code !== 'NO_RESPONDER';
      published.add(1, wasSent ? labels : { ...labels, ...failed }, inSpan);
      const seconds = this.secondsSince(startedAt);
      const code = error?.remote?.code;
      if (kind === 'publish') confirmTime.record(seconds, { ...labels, ...failed }, inSpan);
      else {
        const status = code !== undefined && { [Convention.rpcStatus]: this.statusCodes.of(code) };
        callTime.record(seconds, { ...this.call(destination), ...failed, ...status }, inSpan);
      }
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
    const labels = { ...this.operation('process', 'process'), ...this.consumer(first.queue, handler?.name) };
    const isBatch = hasHandlerRun && handler?.settings.batch !== undefined;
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
        attributes: {
          ...spanAttributes(labels, first.queue, this.isTemporary(first.queue, handler)),
          ...this.server.consuming,
          ...details,
        },
        links,
      },
      parent,
    );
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
          const isClean = isBatch && outcome === 'ack';
          handled.add(1, { ...(isClean ? labels : ended), [Own.outcome]: outcome }, inSpan);
        }
        if (hasHandlerRun) handlerTime.record(this.secondsSince(startedAt), ended, inSpan);
        span.setAttribute(Own.outcome, [...new Set(names)].join(','));
        const cause = error ?? 'the handler returned Outcome.poison';
        if (type !== undefined) markFailed(span, type, cause, this.host);
        span.end();
      },
    };
  }

  private secondsSince(startedAt: number): number {
    return (this.host.clock.elapsed() - startedAt) / 1000;
  }

  private isTemporary(queue: string, handler: WatchedHandler | undefined): boolean {
    const known = handler && this.hasTemporaryQueue.get(handler);
    if (known !== undefined) return known;
    const plan = this.host.queues.find((candidate) => candidate.queue === queue);
    const isTemporary = plan !== undefined && (plan.queueKind === 'temporary' || plan.goesWhenUnused);
    if (handler) this.hasTemporaryQueue.set(handler, isTemporary);
    return isTemporary;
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

const UNWATCHED: AttemptInstrumentation = { around: (call) => call(), end: () => undefined };

/** Samplers, propagators and span processors are the user's code. A fault in one must not cost a message. */
export function guarded(instrumentation: Required<Instrumentation>): Instrumentation {
  return {
    sending(...send) {
      const end = attempt(() => instrumentation.sending(...send));
      return (error) => attempt(() => end?.(error));
    },
    storing: (message) => attempt(() => instrumentation.storing(message)),
    handling(...start) {
      const run = attempt(() => instrumentation.handling(...start)) ?? UNWATCHED;
      return { around: (call) => run.around(call), end: (...result) => attempt(() => run.end(...result)) };
    },
    refused: (...refusal) => attempt(() => instrumentation.refused(...refusal)),
  };
}

function attempt<T>(step: () => T): T | undefined {
  try {
    return step();
  } catch (error) {
    diag.error('nestjs-warren could not record telemetry', error);
    return undefined;
  }
}

/** Leaves room for the headers that a retry adds. */
const MAX_HEADER_BYTES = MAX_TABLE_BYTES - 1024;

const getter: TextMapGetter<Readonly<MessageHeaders>> = {
  keys: (headers) => Object.keys(headers),
  get(headers, key) {
    // Some clients write text as bytes.
    const value = Buffer.isBuffer(headers[key]) ? headers[key].toString() : headers[key];
    return typeof value === 'string' ? value : undefined;
  },
};

/** `base` with the trace and the baggage that the headers carry. */
function readContext(headers: MessageHeaders | undefined, base: Context = ROOT_CONTEXT): Context {
  return headers ? propagation.extract(base, headers, getter) : base;
}

/** A message whose own headers leave no room goes without its trace, since tracing must not fail a publish. */
function writeContext(context: Context, properties: MessageProperties): void {
  const added: Record<string, string> = {};
  propagation.inject(context, added);
  if (Object.keys(added).length === 0) return;
  const headers = { ...properties.headers };
  // Forwarded headers may hold the rest of another trace.
  for (const field of propagation.fields()) delete headers[field];
  Object.assign(headers, added);
  if (tableBytes(headers) <= MAX_HEADER_BYTES) properties.headers = headers;
}
