import { merge } from 'rxjs';
import type { Connection } from '../connection/connection.js';
import { hasCode, isTransient, RabbitError } from '../message/errors.js';
import type { Log } from '../logging/log.js';
import { errorText } from '../logging/text.js';
import type { Restorer } from './restorer.js';

/** Resolves when both connections are open and the topology is declared. An error that waiting cannot fix rejects at once. */
export function awaitStartup(
  connections: readonly Connection[],
  restorer: Restorer,
  timeoutMs: number,
): Promise<void> {
  return new Promise((resolve, reject) => {
    let transientFailure: unknown;
    const end = (error?: unknown): void => {
      clearTimeout(timer);
      watch.unsubscribe();
      if (error === undefined) resolve();
      else reject(error);
    };
    const timer = setTimeout(() => {
      const cause = connections.find(({ lastError }) => lastError)?.lastError ?? transientFailure;
      const why =
        cause === undefined
          ? 'the broker did not answer the handshake or the declarations (timed out)'
          : errorText(cause);
      end(
        new RabbitError(
          'UNREACHABLE',
          `RabbitMQ was not ready within startupTimeoutMs (${timeoutMs}): ${why}`,
          { cause },
        ),
      );
    }, timeoutMs);

    const watch = merge(...connections.map(({ changes$ }) => changes$)).subscribe(() => {
      const refused = connections.find(({ lastError }) => hasCode(lastError, 'ACCESS_REFUSED'));
      const closed = connections.find(({ closedBecause }) => closedBecause !== undefined);
      if (refused ?? closed) end(refused?.lastError ?? closed?.unavailable());
    });
    watch.add(
      restorer.rounds$.subscribe((failures) => {
        const lasting = failures.filter((error) => !isTransient(error));
        transientFailure = failures[0];
        if (lasting.length > 0) end(asOneError(lasting));
        else if (failures.length === 0) end();
      }),
    );
  });
}

/** Logs each declaration that fails from now on, but not again while it keeps failing. */
export function logFailedDeclarations(restorer: Restorer, log: Log): void {
  let known = new Set<string>();
  restorer.rounds$.subscribe((failures) => {
    const lines = new Set(failures.map(errorText));
    for (const line of lines)
      if (!known.has(line)) log.error(`Not declared, and will be tried again: ${line}`);
    known = lines;
  });
}

function asOneError([first, ...others]: readonly unknown[]): unknown {
  if (others.length === 0 || !(first instanceof RabbitError)) return first;
  const list = [first, ...others].map((error) => `\n  - ${errorText(error)}`).join('');
  return new RabbitError(first.code, `The topology cannot be declared:${list}`, { cause: first });
}
