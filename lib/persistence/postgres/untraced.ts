interface TraceContext {
  setValue(key: symbol, value: unknown): TraceContext;
}

interface TraceApi {
  readonly context?: { active(): TraceContext; with<T>(context: TraceContext, work: () => T): T };
}

/** OpenTelemetry shares both by their names, so that no package has to be imported. */
const API = Symbol.for('opentelemetry.js.api.1');
const SUPPRESS_TRACING = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');

/** Keeps the module's own polling out of the app's traces, where each statement would be a trace of its own. */
export function untraced<T>(work: () => T): T {
  const context = (globalThis as { [API]?: TraceApi })[API]?.context;
  return context ? context.with(context.active().setValue(SUPPRESS_TRACING, true), work) : work();
}
