import { merge } from 'rxjs';
import type { Connection } from '../connection/connection.js';
import { hasCode, isTransient, RabbitError } from '../message/errors.js';
import { errorText } from '../logging/text.js';
import type { Restorer } from './restorer.js';

/** Resolves when both connections are open and the topology is declared. What waiting cannot mend fails at once. */
export function awaitStartup(
  connections: readonly Connection[],
  restorer: Restorer,
  timeoutMs: number,
): Promise<void> {
  return new Promise((resolve, reject) => {
    let slow: unknown;
    const end = (error?: unknown): void => {
      clearTimeout(timer);
      watch.unsubscribe();
      if (error === undefined) resolve();
      else reject(error);
    };
    const timer = setTimeout(() => {
      const cause = connections.find(({ lastError }) => lastError)?.lastError ?? slow;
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
        slow = failures[0];
        if (lasting.length > 0) end(together(lasting));
        else if (failures.length === 0) end();
      }),
    );
  });
}

function together([first, ...others]: readonly unknown[]): unknown {
  if (others.length === 0 || !(first instanceof RabbitError)) return first;
  const list = [first, ...others].map((error) => `\n  - ${errorText(error)}`).join('');
  return new RabbitError(first.code, `The topology cannot be declared:${list}`, { cause: first });
}
