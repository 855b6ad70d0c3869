import { ignore } from '../async/waiting.js';
import type { AttemptInstrumentation, Instrumentation } from '../message/instrumentation.js';
import { describeRoute } from '../message/message.js';
import type { ExtensionHost } from '../runtime/extension.js';

const UNWATCHED: AttemptInstrumentation = { around: (call) => call(), end: ignore };

/** Logs once for each queue whose inbox handler uses `Publisher`, whose messages a rollback cannot take back. */
export function bypassWarning(host: Pick<ExtensionHost, 'currentMessage' | 'log'>): Instrumentation {
  const warned = new Set<string>();
  return {
    handling: () => UNWATCHED,
    sending(kind, message) {
      const current = kind === 'publish' ? host.currentMessage : undefined;
      if (!current || !Object.hasOwn(current, 'transaction') || warned.has(current.queue)) return ignore;
      warned.add(current.queue);
      host.log.warn(
        `An inbox handler of queue "${current.queue}" used Publisher for ${describeRoute(message)}. ` +
          'That message leaves even if the transaction rolls back; use outbox.in(ctx.transaction) instead.',
      );
      return ignore;
    },
  };
}
