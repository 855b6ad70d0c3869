import type { Delivery } from '../channel/delivery.js';

/**
 * All that can wrap a handler, from the outermost to the innermost. A handler has only the wrappers that it needs.
 * The first two, the last and the middleware come from `pipeline/attempt.ts`, the recurring job, the inbox and the saga from
 * `persistence`, and the rest from `nest/invoker.ts`.
 */
const ORDER = [
  /** Telemetry's span, and the test kit's record. */
  'instrumentation',
  /** Makes the message the current one, and reports the result to the pipeline. Every handler has this wrapper. */
  'attempt',
  /** Holds the lease of a recurring job's run, and records the run. A hook that fails afterwards fails the run. */
  'recurring',
  /** The `around` hooks of the module's middleware, in the order of their list. */
  'middleware',
  /** Passes each message of a batch through the guards and the pipes alone, and goes on with those that pass. */
  'batchAdmission',
  /** Finds the provider's instance in the message's request scope, and the enhancers of its method. */
  'provider',
  /** Runs the guards. The exception filters see the failures of the guards, and of all that follows. */
  'guards',
  'interceptors',
  /** The inbox's transaction. */
  'inbox',
  'pipes',
  /** Loads a saga's state, and stores it after the step. */
  'saga',
  /** Counts the handler's call in its rate limits. */
  'reservations',
] as const;

/** One call of a handler. A wrapper passes it on as it is, or as a copy with more fields for the wrappers inside. */
export interface HandlerCall {
  /** For a batch, a list. */
  readonly payload: any;
  /** A `MessageContext` or, for a batch, a list of them. */
  readonly ctx: any;
  /** For a batch, its first message. */
  readonly delivery: Delivery;
}

/** Calls the user's code. It may throw `DeniedError` or `UnreadableError` to say why the handler did not run. */
export type Invoke<Call = HandlerCall> = (call: Call) => unknown;

/** Is called once for each handler, and gives the function that runs for each of the handler's attempts. */
export type HandlerWrapper<Call = HandlerCall, Inner = Call> = (next: Invoke<Inner>) => Invoke<Call>;

export type HandlerWrappers = { readonly [Name in (typeof ORDER)[number]]?: HandlerWrapper<any> };

export function wrapHandler(invoke: Invoke, wrappers: HandlerWrappers): Invoke {
  return ORDER.reduceRight((next, name) => wrappers[name]?.(next) ?? next, invoke);
}
