import type { RabbitError } from '../primitives/errors.js';
import type { MessageContext, OutgoingMessage } from './message.js';
import type { OutcomeName } from './outcome.js';

/** One run of a handler, on one message or on a batch. */
export interface AttemptInstrumentation {
  /** Wraps the call of the handler. */
  around<T>(call: () => T): T;
  /** The outcome for each context, after the retry policy; `undefined` where the delivery was lost. */
  end(outcomes: readonly (OutcomeName | undefined)[], error: unknown): void;
}

export interface WatchedHandler {
  readonly name: string;
  readonly kind: 'consumer' | 'event' | 'rpc';
  readonly settings: { readonly batch?: object };
}

/** Where telemetry and the testing kit watch a connection. A probe must not throw. */
export interface Instrumentation {
  /** A user's publish or call starts. The probe may set `message.properties.headers`; it is told the end. */
  sending(kind: 'publish' | 'call', message: OutgoingMessage): (error?: RabbitError) => void;
  /** A message is built now to be sent later, when `sending` is called. This may set its headers too. */
  storing?(message: OutgoingMessage): void;
  handling(
    handler: WatchedHandler,
    contexts: readonly MessageContext[],
    payloads: readonly unknown[],
  ): AttemptInstrumentation;
  /** A message ends without a run: it is malformed or invalid, or no handler matches it. */
  refused?(
    handler: WatchedHandler | undefined,
    ctx: MessageContext,
    outcome: OutcomeName,
    error: unknown,
  ): void;
}

/** The probes of one connection. With none, watching costs one property read. */
export class Instrumentations {
  current: Instrumentation | undefined;

  add(next: Instrumentation): void {
    const first = this.current;
    this.current = first ? both(first, next) : next;
  }
}

function both(outer: Instrumentation, inner: Instrumentation): Instrumentation {
  return {
    sending(kind, message) {
      const ends = [outer.sending(kind, message), inner.sending(kind, message)];
      return (error) => ends.forEach((end) => end(error));
    },
    storing: (message) => [outer, inner].forEach((instrumentation) => instrumentation.storing?.(message)),
    handling(...run) {
      const [a, b] = [outer.handling(...run), inner.handling(...run)];
      return {
        around: (call) => a.around(() => b.around(call)),
        end: (...result) => [a, b].forEach((instrumentation) => instrumentation.end(...result)),
      };
    },
    refused: (...refusal) =>
      [outer, inner].forEach((instrumentation) => instrumentation.refused?.(...refusal)),
  };
}
