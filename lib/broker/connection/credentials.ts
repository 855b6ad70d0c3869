import { RabbitError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import { errorText } from '../../primitives/logging/text.js';
import { fields, optionParser, type OptionParser, text } from '../../primitives/option-parser.js';
import { MAX_DELAY_MS, sleep, within } from '../../primitives/waiting.js';
import type { RawConnection } from '../port.js';

export interface Credentials {
  /** Default: the one in the URL. */
  username?: string;
  /** A password or a token. */
  password: string;
  /** When to ask again. The new secret is sent to the live connection. Left out: only on a reconnect. */
  refreshAfterMs?: number;
}

/** Asked before each connection attempt, and whenever a refresh is due. */
export type CredentialsProvider = () => Credentials | Promise<Credentials>;

const MIN_REFRESH_MS = 100;

/** The delay is usually computed from a token's expiry, so a fraction or a time that has passed must not fail the login. */
const refreshDelay: OptionParser<number> = optionParser('a number of milliseconds', (value) => {
  const delayMs = typeof value === 'string' && value.trim() !== '' ? Number(value) : value;
  if (typeof delayMs !== 'number' || Number.isNaN(delayMs)) return undefined;
  return Math.min(Math.max(Math.floor(delayMs), MIN_REFRESH_MS), MAX_DELAY_MS);
});

const credentialsParser: OptionParser<Credentials> = fields<Credentials>(
  { username: text, password: text, refreshAfterMs: refreshDelay },
  'password',
);

const REFRESH_RETRY_MS = 1000;

/** Fails with `UNREACHABLE`, since a secret store that is away may come back. */
export async function askProvider(provider: CredentialsProvider, timeoutMs: number): Promise<Credentials> {
  try {
    const answer = await within(Promise.resolve(provider()), timeoutMs, () => {
      throw new Error(`it gave no answer within ${timeoutMs} ms`);
    });
    const problems: string[] = [];
    const credentials = credentialsParser(answer, 'its result', problems);
    if (credentials && problems.length === 0) return credentials;
    throw new Error(problems.join('; '));
  } catch (cause) {
    throw new RabbitError('UNREACHABLE', `The credentials provider failed: ${errorText(cause)}`, { cause });
  }
}

/** Sends a fresh secret to the connection whenever one is due, until `ended` aborts. */
export async function keepSecretFresh(
  raw: RawConnection,
  first: Credentials,
  ask: () => Promise<Credentials>,
  ended: AbortSignal,
  log: Log,
): Promise<void> {
  let delayMs = first.refreshAfterMs;
  let lastFailure: string | undefined;
  while (delayMs !== undefined) {
    await sleep(delayMs, ended);
    if (ended.aborted) return;
    try {
      const next = await ask();
      await raw.updateSecret(next.password);
      delayMs = next.refreshAfterMs;
      lastFailure = undefined;
    } catch (error) {
      // A secret store that stays away gives one line for each cause, and not one each second.
      if (!ended.aborted && errorText(error) !== lastFailure)
        log.warn(`The secret was not refreshed, and will be asked for again: ${errorText(error)}`);
      lastFailure = errorText(error);
      delayMs = REFRESH_RETRY_MS;
    }
  }
}
