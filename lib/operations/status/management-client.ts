import { get as httpGet, type IncomingMessage } from 'node:http';
import { get as httpsGet } from 'node:https';
import { text as readText } from 'node:stream/consumers';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { Clock } from '../../primitives/clock.js';
import { errorText, RabbitError } from '../../primitives/errors.js';

export interface ManagementAddress {
  /** Where the management plugin listens, with any path prefix and without credentials. */
  readonly url: string;
  readonly vhost: string;
  readonly username: string;
  readonly password: string;
  readonly tls?: TlsOptions;
  /** For each request. Default 30 000. */
  readonly timeoutMs?: number;
}

const DEFAULT_TIMEOUT_MS = 30_000;

/** Sends requests to RabbitMQ's management API. It uses `node:http`, since `fetch` takes no client certificate. */
export class ManagementClient {
  private readonly base: string;
  /** How errors name it. */
  private readonly label: string;

  constructor(
    private readonly address: ManagementAddress,
    private readonly clock: Clock,
  ) {
    const { origin, pathname } = new URL(address.url);
    // People paste the address of the management page, or that of its API.
    this.base = origin + pathname.replace(/(\/api)?\/*$/, '');
    this.label = `The management API at ${this.base}`;
  }

  /** Gives `undefined` for what this account may not see, or this broker does not have. */
  async optional(path: string): Promise<unknown> {
    const reply = await this.get(path);
    return reply.status === 200 ? this.bodyOf(reply) : undefined;
  }

  /** Follows no redirect, which would take the password to another server. */
  async get(path: string): Promise<{ status: number; text: string }> {
    const { username, password, tls, timeoutMs = DEFAULT_TIMEOUT_MS } = this.address;
    const overdue = new AbortController();
    const { signal } = overdue;
    const deadline = this.clock.after(timeoutMs, () => overdue.abort());
    const options = { ...tls, auth: `${username}:${password}`, agent: false, signal };
    const send = this.base.startsWith('https:') ? httpsGet : httpGet;
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) => {
        send(`${this.base}/api/${path}`, options, resolve).on('error', reject);
      });
      return { status: response.statusCode ?? 0, text: await readText(response) };
    } catch (cause) {
      const why = signal.aborted ? `it did not answer within ${timeoutMs} ms` : errorText(cause);
      throw new RabbitError('UNREACHABLE', `${this.label} cannot be reached: ${why}`, { cause });
    } finally {
      deadline.cancel();
    }
  }

  bodyOf({ status, text }: { status: number; text: string }): unknown {
    const { username, vhost } = this.address;
    if (status === 401 || status === 403) {
      const needs = `check its password, and give it the "monitoring" tag and a permission on vhost "${vhost}"`;
      throw new RabbitError(
        'ACCESS_REFUSED',
        `The management API refused the account "${username}"; ${needs}`,
      );
    }
    if (status === 404)
      throw new RabbitError(
        'NOT_FOUND',
        `${this.label} has no vhost "${vhost}"; check the vhost and the address`,
      );
    if (status !== 200) throw new RabbitError('UNREACHABLE', `${this.label} answered with status ${status}`);
    try {
      return JSON.parse(text);
    } catch {
      throw this.notTheApi();
    }
  }

  notTheApi(): RabbitError {
    const remedy = 'give the address of the management plugin, whose port is usually 15672';
    return new RabbitError('UNREACHABLE', `${this.base} is not RabbitMQ's management API; ${remedy}`);
  }
}
