import { AsyncLocalStorage } from 'node:async_hooks';
import { Option } from 'commander';
import { merge } from 'rxjs';
import { ignore } from '../async/waiting.js';
import type { Assembly } from '../runtime/assembly.js';
import { Runtime } from '../runtime/runtime.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';
import { CommandError, EXIT } from './exit.js';
import { clearProgress, note } from './terminal.js';

/** It has no default, so that nothing reaches a broker that was not named. */
export const urlOption = (): Option =>
  new Option('--url <url>', 'the broker, as amqp://user:password@host:port/vhost').env('RABBITMQ_URL');

export function requireUrl(url: string | undefined): string {
  if (url?.trim()) return url;
  throw new CommandError('no broker is named; give --url, or set RABBITMQ_URL', EXIT.usage);
}

/** Connects for the length of `work`. Someone is waiting, so it tries each host once and never reconnects. */
export async function withBroker<T>(
  url: string | undefined,
  work: (deps: Assembly) => Promise<T>,
): Promise<T> {
  const options = { url: requireUrl(url), serviceName: 'warren', recovery: false, shutdownTimeoutMs: 0 };
  const silent = { log: ignore, warn: ignore, error: ignore };
  const runtime = new Runtime(DEFAULT_CONNECTION, options, new AsyncLocalStorage(), silent);
  if (runtime.problems.length > 0) throw new CommandError(runtime.problems.join('; '), EXIT.usage);
  const { consuming, publishing } = runtime.deps;
  try {
    await new Promise<void>((resolve, reject) => {
      merge(consuming.changes$, publishing.changes$).subscribe((change) => {
        if (change === 'failed') reject(consuming.lastError ?? publishing.lastError);
      });
      runtime.connect().then(resolve, reject);
    });
    return await work(runtime.deps);
  } finally {
    clearProgress();
    await runtime.close();
  }
}

/** The first signal lets the work end in order. A second one ends the process, which loses nothing either. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  const interrupt = (): void => {
    if (controller.signal.aborted) process.exit(EXIT.interrupted);
    note('Stopping, and putting the rest back in order. Interrupt again to stop at once.');
    controller.abort();
  };
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt);
  return controller.signal;
}
