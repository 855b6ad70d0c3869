import { filter, firstValueFrom, ignoreElements, merge, Subject, takeUntil, tap } from 'rxjs';
import { within } from '../primitives/waiting.js';
import type { Connection } from '../broker/connection/connection.js';
import { hasCode, isTransient, RabbitError } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { errorText } from '../primitives/logging/text.js';
import type { Restorer } from './restorer.js';

const NO_ANSWER = 'the broker did not answer the handshake or the declarations (timed out)';

/** Resolves when both connections are open and the topology is declared. An error that waiting cannot fix rejects at once. */
export async function awaitStartup(
  connections: readonly Connection[],
  restorer: Restorer,
  timeoutMs: number,
): Promise<void> {
  let transientFailure: unknown;
  const isDeclared = (failures: readonly unknown[]): boolean => {
    const lasting = failures.filter((error) => !isTransient(error));
    if (lasting.length > 0) throw asOneError(lasting);
    transientFailure = failures[0];
    return failures.length === 0;
  };
  const failIfRefused = (): void => {
    for (const { lastError } of connections) if (hasCode(lastError, 'ACCESS_REFUSED')) throw lastError;
    const closed = connections.find(({ closedBecause }) => closedBecause !== undefined);
    if (closed) throw closed.unavailable();
  };
  const failAsLate = (): never => {
    const cause = connections.find(({ lastError }) => lastError)?.lastError ?? transientFailure;
    const why = cause === undefined ? NO_ANSWER : errorText(cause);
    const message = `RabbitMQ was not ready within startupTimeoutMs (${timeoutMs}): ${why}`;
    throw new RabbitError('UNREACHABLE', message, { cause });
  };
  const declared$ = restorer.rounds$.pipe(filter(isDeclared));
  const refused$ = merge(...connections.map(({ changes$ }) => changes$)).pipe(tap(failIfRefused));
  const ended$ = new Subject<void>();
  const ready$ = merge(declared$, refused$.pipe(ignoreElements())).pipe(takeUntil(ended$));
  // Not rxjs's timer, which runs on setInterval and so ignores a test that fakes only setTimeout.
  await within(firstValueFrom(ready$), timeoutMs, failAsLate).finally(() => ended$.next());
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
