import { diag } from '@opentelemetry/api';
import type { AttemptInstrumentation, Instrumentation } from '../../messages/instrumentation.js';

const UNWATCHED: AttemptInstrumentation = { around: (call) => call(), end: () => undefined };

/** Samplers, propagators and span processors are the user's code. A fault in one must not cost a message. */
export function guarded(instrumentation: Required<Instrumentation>): Instrumentation {
  return {
    sending(kind, message) {
      const end = attempt(() => instrumentation.sending(kind, message));
      return (error) => attempt(() => end?.(error));
    },
    storing: (message) => attempt(() => instrumentation.storing(message)),
    handling(handler, contexts, payloads) {
      const run = attempt(() => instrumentation.handling(handler, contexts, payloads)) ?? UNWATCHED;
      return {
        around: (call) => run.around(call),
        end: (outcomes, error) => attempt(() => run.end(outcomes, error)),
      };
    },
    refused: (...refusal) => attempt(() => instrumentation.refused(...refusal)),
  };
}

export function attempt<T>(step: () => T): T | undefined {
  try {
    return step();
  } catch (error) {
    diag.error('nestjs-warren could not record telemetry', error);
    return undefined;
  }
}
