import { get as httpGet, type IncomingMessage } from 'node:http';
import { get as httpsGet } from 'node:https';
import { text as readText } from 'node:stream/consumers';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { QueuePolicy } from '../../poison/queue-limits.js';
import { asStoredPause, type StoredPause } from '../../broker/topology/pause-store.js';
import { PAUSE_ARGUMENT, queuePausedBy } from '../../broker/topology/side-queues.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, RabbitError } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';

interface ManagementAddress {
  /** Where the management plugin listens, with any path prefix and without credentials. */
  readonly url: string;
  readonly vhost: string;
  readonly username: string;
  readonly password: string;
  readonly tls?: TlsOptions;
  /** For each request. Default 30 000. */
  readonly timeoutMs?: number;
}

/** A queue as the management API lists it. Its counts are absent until the broker has collected them. */
export interface ListedQueue {
  readonly name: string;
  readonly type?: string;
  readonly state?: string;
  readonly exclusive?: boolean;
  readonly arguments?: Readonly<Record<string, unknown>>;
  readonly policy?: string | null;
  readonly operator_policy?: string | null;
  readonly effective_policy_definition?: Readonly<Record<string, unknown>>;
  readonly consumers?: number;
  readonly messages?: number;
  readonly messages_ready?: number;
  readonly messages_unacknowledged?: number;
}

/** The definitions of a vhost's operator policies, by name. */
export type OperatorPolicies = ReadonlyMap<string, Readonly<Record<string, unknown>>>;

const COLUMNS: readonly (keyof ListedQueue)[] = [
  'name',
  'type',
  'state',
  'exclusive',
  'arguments',
  'policy',
  'operator_policy',
  'effective_policy_definition',
  'consumers',
  'messages',
  'messages_ready',
  'messages_unacknowledged',
];
/** The largest page that the API gives. */
const PAGE_SIZE = 500;
const DEFAULT_TIMEOUT_MS = 30_000;

/** Reads one vhost through RabbitMQ's management API. It uses `node:http`, since `fetch` takes no client certificate. */
export class ManagementApi {
  private readonly base: string;
  /** How errors name it. */
  private readonly label: string;

  constructor(
    private readonly address: ManagementAddress,
    readonly clock: Clock,
  ) {
    const { origin, pathname } = new URL(address.url);
    // People paste the address of the management page, or that of its API.
    this.base = origin + pathname.replace(/(\/api)?\/*$/, '');
    this.label = `The management API at ${this.base}`;
  }

  /** Every queue of the vhost, a page at a time. */
  async queues(): Promise<ListedQueue[]> {
    const path = `queues/${encodeURIComponent(this.address.vhost)}`;
    // A broker that collects no statistics gives the counts only when it is asked for the totals.
    const query = `page_size=${PAGE_SIZE}&enable_queue_totals=true&columns=${COLUMNS.join()}`;
    const queues = new Map<string, ListedQueue>();
    for (let page = 1, pages = 1; page <= pages; page++) {
      const reply = await this.get(`${path}?page=${page}&${query}`);
      // The last page goes away when queues are deleted during the listing.
      if (reply.status === 400 && page > 1) break;
      const body = this.bodyOf(reply);
      if (!isObject(body) || !Array.isArray(body.items)) throw this.notTheApi();
      for (const item of body.items as unknown[])
        if (isObject(item) && typeof item.name === 'string')
          queues.set(item.name, item as unknown as ListedQueue);
      pages = Number(body.page_count);
    }
    return this.withDefinitions([...queues.values()]);
  }

  /** Without statistics, the list names a classic queue's policy and leaves out what that sets. */
  private async withDefinitions(queues: ListedQueue[]): Promise<ListedQueue[]> {
    const definitions = new Map<string, QueuePolicy['definition'] | undefined>();
    for (const [index, queue] of queues.entries()) {
      const { name, policy } = queue;
      if (!policy || queue.effective_policy_definition) continue;
      // The queue may have been deleted since it was listed.
      if (!definitions.has(policy))
        definitions.set(policy, (await this.policyOf(name).catch(() => undefined))?.definition);
      queues[index] = { ...queue, effective_policy_definition: definitions.get(policy) };
    }
    return queues;
  }

  /** The policies in force on one queue, or `undefined` if the API does not tell. */
  async policyOf(queue: string): Promise<QueuePolicy | undefined> {
    const path = `queues/${encodeURIComponent(this.address.vhost)}/${encodeURIComponent(queue)}`;
    // Without statistics the answer is current, but older brokers then leave the policy out.
    for (const isCurrent of [true, false]) {
      const body = this.bodyOf(await this.get(`${path}?disable_stats=${isCurrent}`));
      if (!isObject(body)) throw this.notTheApi();
      const {
        type,
        arguments: table = {},
        effective_policy_definition: definition,
      } = body as Partial<ListedQueue>;
      if (definition !== undefined)
        return { type, arguments: table, definition: isObject(definition) ? definition : {}, isCurrent };
    }
    return undefined;
  }

  /** Resolves with `undefined` if this account may not see them. */
  async operatorPolicies(): Promise<OperatorPolicies | undefined> {
    const reply = await this.get(`operator-policies/${encodeURIComponent(this.address.vhost)}`);
    const body = reply.status === 200 ? this.bodyOf(reply) : undefined;
    if (!Array.isArray(body)) return undefined;
    return new Map(
      body
        .filter(isObject)
        .map(({ name, definition }) => [String(name), isObject(definition) ? definition : {}]),
    );
  }

  /** The stored pauses by queue, or `undefined` if this account may not list the exchanges. */
  async pauses(): Promise<ReadonlyMap<string, StoredPause> | undefined> {
    const query = 'disable_stats=true&columns=name,type,arguments';
    const reply = await this.get(`exchanges/${encodeURIComponent(this.address.vhost)}?${query}`);
    const body = reply.status === 200 ? this.bodyOf(reply) : undefined;
    if (!Array.isArray(body)) return undefined;
    const pauses = new Map<string, StoredPause>();
    for (const { name, type, arguments: table } of body.filter(isObject)) {
      const queue = queuePausedBy({ name: String(name), type: String(type) });
      if (queue !== undefined) pauses.set(queue, asStoredPause(isObject(table) && table[PAUSE_ARGUMENT]));
    }
    return pauses;
  }

  /**
   * How many consumers each queue can still deliver to, or `undefined` if the API does not tell. A quorum queue's own
   * count also has each cancelled consumer that still holds a message.
   */
  async attachedConsumers(): Promise<ReadonlyMap<string, number> | undefined> {
    const reply = await this.get(`consumers/${encodeURIComponent(this.address.vhost)}?columns=queue.name`);
    const body = reply.status === 200 ? this.bodyOf(reply) : undefined;
    if (!Array.isArray(body)) return undefined;
    const counts = new Map<string, number>();
    for (const { queue } of body.filter(isObject)) {
      if (!isObject(queue) || typeof queue.name !== 'string') return undefined;
      counts.set(queue.name, (counts.get(queue.name) ?? 0) + 1);
    }
    return counts;
  }

  async brokerVersion(): Promise<string | undefined> {
    const reply = await this.get('overview?columns=rabbitmq_version');
    const body = reply.status === 200 ? this.bodyOf(reply) : undefined;
    return isObject(body) && typeof body.rabbitmq_version === 'string' ? body.rabbitmq_version : undefined;
  }

  /** Follows no redirect, which would take the password to another server. */
  private async get(path: string): Promise<{ status: number; text: string }> {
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

  private bodyOf({ status, text }: { status: number; text: string }): unknown {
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

  private notTheApi(): RabbitError {
    const remedy = 'give the address of the management plugin, whose port is usually 15672';
    return new RabbitError('UNREACHABLE', `${this.base} is not RabbitMQ's management API; ${remedy}`);
  }
}
