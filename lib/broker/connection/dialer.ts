import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { ConnectionRole } from '../../messages/notices.js';
import { type Clock, MAX_DELAY_MS } from '../../primitives/clock.js';
import { errorText, hasCode, RabbitError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import { demand, fields, optionParser, type OptionParser, text } from '../../primitives/option-parser.js';
import type { ConnectRequest, RawConnection, RawConnectionEvents, Transport } from '../port.js';
import { type BrokerAddress, describeEndpoint } from './endpoints.js';

export interface DialSettings {
  readonly endpoints: readonly BrokerAddress[];
  readonly connectionName: string;
  readonly tls: TlsOptions | undefined;
  readonly credentials: 'external' | CredentialsProvider | undefined;
  readonly heartbeatSeconds: number;
  readonly connectTimeoutMs: number;
  readonly fastPath?: boolean;
}

interface Dialed {
  readonly raw: RawConnection;
  readonly endpoint: string;
}

/** Opens a connection to the first host that answers. */
export class Dialer {
  private next: number = 0;

  constructor(
    private readonly transport: Transport,
    private readonly settings: DialSettings,
    private readonly role: ConnectionRole,
    private readonly log: Log,
    private readonly clock: Clock,
  ) {}

  /** Tries each host once. `ended` abandons the attempt, and later ends the refreshing of the connection's secret. */
  async dial(events: RawConnectionEvents, ended: AbortSignal): Promise<Dialed> {
    const { endpoints } = this.settings;
    const credentials = await this.askProvider();
    const failures: unknown[] = [];
    // The round starts after the host that was used last, which is the likeliest to be down.
    for (const endpoint of [...endpoints.slice(this.next), ...endpoints.slice(0, this.next)]) {
      if (ended.aborted) break;
      try {
        const raw = await this.transport.connect(this.request(endpoint, ended, credentials), events);
        this.next = endpoints.indexOf(endpoint) + 1;
        void this.keepSecretFresh(raw, credentials?.refreshAfterMs, ended);
        return { raw, endpoint: describeEndpoint(endpoint) };
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length === 1) throw failures[0];
    const refused = failures.find((error) => hasCode(error, 'ACCESS_REFUSED'));
    const summary = failures.map(errorText).join('. ');
    throw new RabbitError(refused ? 'ACCESS_REFUSED' : 'UNREACHABLE', summary, {
      cause: refused ?? failures[0],
    });
  }

  /** Sends a fresh secret to the connection whenever one is due, until `ended` aborts. */
  private async keepSecretFresh(
    raw: RawConnection,
    delayMs: number | undefined,
    ended: AbortSignal,
  ): Promise<void> {
    let lastFailure: string | undefined;
    while (delayMs !== undefined) {
      await this.clock.sleep(delayMs, ended);
      if (ended.aborted) return;
      try {
        const next = (await this.askProvider())!;
        await raw.updateSecret(next.password);
        delayMs = next.refreshAfterMs;
        lastFailure = undefined;
      } catch (error) {
        // A secret store that stays away gives one line for each cause, and not one each second.
        if (!ended.aborted && errorText(error) !== lastFailure)
          this.log.warn(`The secret was not refreshed, and will be asked for again: ${errorText(error)}`);
        lastFailure = errorText(error);
        delayMs = REFRESH_RETRY_MS;
      }
    }
  }

  /** Gives `undefined` without a provider. Fails with `UNREACHABLE`, since a secret store that is away may come back. */
  private async askProvider(): Promise<Credentials | undefined> {
    const { credentials: provider, connectTimeoutMs } = this.settings;
    if (typeof provider !== 'function') return undefined;
    try {
      const answer = await this.clock.within(Promise.resolve(provider()), connectTimeoutMs, () => {
        throw new Error(`it gave no answer within ${connectTimeoutMs} ms`);
      });
      return demand(credentialsParser, answer, 'its result', (problems) => new Error(problems.join('; ')));
    } catch (cause) {
      throw new RabbitError('UNREACHABLE', `The credentials provider failed: ${errorText(cause)}`, { cause });
    }
  }

  private request(endpoint: BrokerAddress, signal: AbortSignal, credentials?: Credentials): ConnectRequest {
    const { connectionName, tls, heartbeatSeconds, connectTimeoutMs } = this.settings;
    const { username = endpoint.username, password = endpoint.password } = credentials ?? {};
    return {
      endpoint: { ...endpoint, username, password },
      name: connectionName,
      role: this.role,
      fastPath: this.settings.fastPath,
      fastPathOff: (obstacle) => logFastPathOff(this.log, obstacle),
      tls,
      externalAuth: this.settings.credentials === 'external',
      heartbeatSeconds,
      timeoutMs: endpoint.connectTimeoutMs ?? connectTimeoutMs,
      signal,
    };
  }
}

const EFFECT =
  'amqplib encodes and decodes every message, which is slower, and a copy may change the types of numbers in headers';

/** A module has one log, and many connections over its life. */
const told = new WeakSet<Log>();

/** Says once that the fast path is not used, with the obstacle unless it was turned off. */
function logFastPathOff(log: Log, obstacle: string | undefined): void {
  if (told.has(log)) return;
  told.add(log);
  if (obstacle === undefined) log.info(`The fast path is turned off: ${EFFECT}.`);
  else log.warn(`The fast path is off, because ${obstacle}: ${EFFECT}.`);
}

export interface Credentials {
  /** Default: the one in the URL. */
  username?: string;
  /** A password or a token. */
  password: string;
  /** When to ask again. The new secret is sent to the live connection. Left out: only on a reconnect. */
  refreshAfterMs?: number;
}

/**
 * Asked before each connection attempt, and whenever a refresh is due. A failure before a login fails that attempt.
 * After a failed refresh, the connection keeps its secret and asks again in a second.
 */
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
