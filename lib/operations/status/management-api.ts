import type { QueuePolicy } from '../../poison/queue-limits.js';
import { asStoredPause, type StoredPause } from '../../broker/topology/pause-store.js';
import {
  PAUSE_ARGUMENT,
  POISON_QUEUE_ARGUMENT,
  queuePausedBy,
  READ_AHEAD_ARGUMENT,
} from '../../broker/topology/side-queues.js';
import type { Clock } from '../../primitives/clock.js';
import { isObject } from '../../primitives/option-parser.js';
import { type ManagementAddress, ManagementClient } from './management-client.js';
import type { QueueHistory, Samples } from './queue-history.js';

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

export interface ListedConsumer {
  readonly queue: string;
  /** Where it parks messages, if it says that this is not the queue's default poison queue. */
  readonly poisonQueue: string | undefined;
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
/** By default, the broker keeps fine samples for ten minutes. */
const HISTORY = 'lengths_age=600&lengths_incr=10&msg_rates_age=600&msg_rates_incr=10';

const fieldOf = (value: unknown, ...path: string[]): unknown =>
  path.reduce((at, key) => (isObject(at) ? at[key] : undefined), value);

/** Reads one vhost through RabbitMQ's management API. */
export class ManagementApi {
  private readonly client: ManagementClient;
  /** As a part of a path. */
  private readonly vhost: string;

  constructor(
    address: ManagementAddress,
    readonly clock: Clock,
  ) {
    this.client = new ManagementClient(address, clock);
    this.vhost = encodeURIComponent(address.vhost);
  }

  /** Every queue of the vhost, a page at a time. */
  async queues(): Promise<ListedQueue[]> {
    const path = `queues/${this.vhost}`;
    // A broker that collects no statistics gives the counts only when it is asked for the totals.
    const query = `page_size=${PAGE_SIZE}&enable_queue_totals=true&columns=${COLUMNS.join()}`;
    const queues = new Map<string, ListedQueue>();
    for (let page = 1, pages = 1; page <= pages; page++) {
      const reply = await this.client.get(`${path}?page=${page}&${query}`);
      // The last page goes away when queues are deleted during the listing.
      if (reply.status === 400 && page > 1) break;
      const body = this.client.bodyOf(reply);
      if (!isObject(body) || !Array.isArray(body.items)) throw this.client.notTheApi();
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
    const path = `queues/${this.vhost}/${encodeURIComponent(queue)}`;
    // Without statistics the answer is current, but older brokers then leave the policy out.
    for (const isCurrent of [true, false]) {
      const body = this.client.bodyOf(await this.client.get(`${path}?disable_stats=${isCurrent}`));
      if (!isObject(body)) throw this.client.notTheApi();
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
    const body = await this.client.optional(`operator-policies/${this.vhost}`);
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
    const body = await this.client.optional(`exchanges/${this.vhost}?${query}`);
    if (!Array.isArray(body)) return undefined;
    const pauses = new Map<string, StoredPause>();
    for (const { name, type, arguments: table } of body.filter(isObject)) {
      const queue = queuePausedBy({ name: String(name), type: String(type) });
      if (queue !== undefined) pauses.set(queue, asStoredPause(isObject(table) && table[PAUSE_ARGUMENT]));
    }
    return pauses;
  }

  /**
   * The consumers that can still be delivered to, or `undefined` if the API does not tell. A quorum queue's own count
   * also has each cancelled consumer that still holds a message. Those by which `fairBy` reads ahead are left out.
   */
  async consumers(): Promise<ListedConsumer[] | undefined> {
    const columns = `queue.name,arguments.${POISON_QUEUE_ARGUMENT},arguments.${READ_AHEAD_ARGUMENT}`;
    const body = await this.client.optional(`consumers/${this.vhost}?columns=${columns}`);
    if (!Array.isArray(body)) return undefined;
    const consumers = body
      .filter((consumer) => !fieldOf(consumer, 'arguments', READ_AHEAD_ARGUMENT))
      .map((consumer) => {
        const poisonQueue = fieldOf(consumer, 'arguments', POISON_QUEUE_ARGUMENT);
        return {
          queue: fieldOf(consumer, 'queue', 'name'),
          poisonQueue: typeof poisonQueue === 'string' ? poisonQueue : undefined,
        };
      });
    return consumers.every((one): one is ListedConsumer => typeof one.queue === 'string')
      ? consumers
      : undefined;
  }

  /** `keepsRates` says whether the broker counts each queue's deliveries and acks. */
  async broker(): Promise<{ version: string | undefined; keepsRates: boolean }> {
    const body = await this.client.optional('overview?columns=rabbitmq_version,rates_mode,disable_stats');
    const {
      rabbitmq_version: version,
      rates_mode: mode = 'none',
      disable_stats: isOff,
    } = isObject(body) ? body : {};
    return {
      version: typeof version === 'string' ? version : undefined,
      keepsRates: mode !== 'none' && !isOff,
    };
  }

  /** The cluster's resource alarms, or `null` if the API does not tell. */
  async alarms(): Promise<string[] | null> {
    const { status, text } = await this.client.get('health/checks/alarms');
    // The check fails with 503, which a proxy may answer too.
    if (![200, 503].includes(status) || !text.startsWith('{')) return null;
    const body = this.client.bodyOf({ status: 200, text });
    const alarms = fieldOf(body, 'alarms');
    if (!Array.isArray(alarms)) return fieldOf(body, 'status') === 'ok' ? [] : null;
    return alarms.filter(isObject).map(({ resource, node }) => `${String(resource)} on ${String(node)}`);
  }

  /** A queue's last ten minutes, or `undefined` if the API does not tell. */
  async history(queue: string): Promise<QueueHistory | undefined> {
    const path = `queues/${this.vhost}/${encodeURIComponent(queue)}`;
    const figures = [
      'messages_ready',
      'messages_unacknowledged',
      'message_stats.ack',
      'message_stats.deliver_get',
    ];
    const columns = figures.map((figure) => `${figure}_details.samples`);
    const body = await this.client.optional(`${path}?${HISTORY}&columns=${columns.join()}`);
    const [ready, unacked = [], ...progress] = columns.map((column) => fieldOf(body, ...column.split('.')));
    return Array.isArray(ready)
      ? { ready: ready as Samples, unacked: unacked as Samples, progress: progress.filter(Array.isArray) }
      : undefined;
  }
}
