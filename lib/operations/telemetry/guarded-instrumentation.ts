import { diag } from '@opentelemetry/api';
import type { Instrumentation, AttemptInstrumentation } from '../../messages/instrumentation.js';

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
