import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { hasCode, RabbitError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import { errorText } from '../../primitives/logging/text.js';
import type { ConnectionRole } from '../../messages/activity/notice.js';
import { logFastPathOff } from '../fast-path-log.js';
import type { ConnectRequest, RawConnection, RawConnectionEvents, Transport } from '../port.js';
import { askProvider, type Credentials, type CredentialsProvider, keepSecretFresh } from './credentials.js';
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
  ) {}

  /** Tries each host once. `ended` abandons the attempt, and later ends the refreshing of the connection's secret. */
  async dial(events: RawConnectionEvents, ended: AbortSignal): Promise<Dialed> {
    const { endpoints, credentials: provider, connectTimeoutMs } = this.settings;
    const ask = typeof provider === 'function' ? () => askProvider(provider, connectTimeoutMs) : undefined;
    const credentials = await ask?.();
    const failures: unknown[] = [];
    // The round starts after the host that was used last, which is the likeliest to be down.
    for (const endpoint of [...endpoints.slice(this.next), ...endpoints.slice(0, this.next)]) {
      if (ended.aborted) break;
      try {
        const raw = await this.transport.connect(this.request(endpoint, ended, credentials), events);
        this.next = endpoints.indexOf(endpoint) + 1;
        if (ask && credentials) void keepSecretFresh(raw, credentials, ask, ended, this.log);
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
