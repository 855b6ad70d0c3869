import type { BindingSpec, DeleteConditions, QueueSpec } from '../../broker/port.js';
import { isMarkerQueue } from '../../broker/topology/side-queues.js';
import { Header, type MessageHeaders, type WireMessage } from '../../messages/message.js';
import type { BrokerContext } from './broker-context.js';
import { Exchanges } from './exchanges.js';
import { queueRules, type QueueRules } from './queue-rules.js';
import { type DeathReason, type Lease, type Queue, type QueueConsumer, WorkQueue } from './queues.js';
import { StreamQueue } from './stream-queue.js';
import {
  accessRefused,
  locked,
  notFound,
  preconditionFailed,
  requireEquivalent,
  withHeaders,
} from './wire.js';

export type Routing = 'routed' | 'unroutable' | 'nacked';

/** How long a quorum queue waits before it offers a dead letter again. */
const DEAD_LETTER_RETRY_MS = 180_000;

/** Holds queues and routes messages to them. `connection` identifies who asks, since an exclusive queue admits only its owner. */
export class VirtualHost {
  readonly exchanges: Exchanges;
  readonly queues = new Map<string, Queue>();
  /** The channels that wait for direct replies, by address. */
  readonly replyAddresses = new Map<string, (reply: WireMessage) => void>();
  private readonly owners = new Map<Queue, object>();

  constructor(
    private readonly name: string,
    readonly context: BrokerContext,
  ) {
    this.exchanges = new Exchanges((exchange) => `exchange '${exchange}' in vhost '${name}'`, context);
  }

  declareQueue(spec: QueueSpec, connection: object): Queue {
    const name = spec.name || this.generatedName();
    const what = this.describe(name);
    // A marker outlives any test, so its expiry needs no model.
    const rules = queueRules(
      isMarkerQueue({ ...spec, name }) ? { ...spec, arguments: {} } : spec,
      what,
      this.context,
    );
    if (this.queues.has(name)) {
      const current = this.queue(name, connection);
      if (spec.exclusive !== this.owners.has(current)) throw locked(what);
      requireEquivalent(what, rules.identity, current.rules.identity);
      return current;
    }
    if (spec.name.startsWith('amq.'))
      throw accessRefused(`queue name '${name}' contains reserved prefix 'amq.*'`);
    const queue =
      rules.type === 'stream'
        ? new StreamQueue(name, rules, this.context)
        : new WorkQueue(name, rules, this.context, (...death) => this.deadLetter(name, rules, ...death));
    this.queues.set(name, queue);
    if (spec.exclusive) this.owners.set(queue, connection);
    return queue;
  }

  queue(name: string, connection: object): Queue {
    const queue = this.queues.get(name);
    if (!queue) throw notFound(this.describe(name));
    if ((this.owners.get(queue) ?? connection) !== connection) throw locked(this.describe(name));
    return queue;
  }

  deleteQueue(name: string, { ifUnused, ifEmpty }: DeleteConditions, connection: object): number {
    if (!this.queues.has(name)) return 0;
    const queue = this.queue(name, connection);
    const { length } = queue.ready;
    if (queue.rules.type !== 'classic' && (ifUnused || ifEmpty)) {
      const feature = `a conditional delete of a ${queue.rules.type} queue, which RabbitMQ refuses`;
      throw this.context.unmodelled(feature, 'check the queue first');
    }
    if (ifUnused && queue.consumers.length > 0) throw preconditionFailed(`${this.describe(name)} in use`);
    if (ifEmpty && length > 0) throw preconditionFailed(`${this.describe(name)} not empty`);
    this.remove(queue);
    return length;
  }

  bind(binding: BindingSpec, connection: object): void {
    if (binding.to === 'queue') this.queue(binding.destination, connection);
    this.exchanges.bind(binding);
  }

  get(queue: Queue): Lease | undefined {
    if (queue.rules.type === 'quorum' && queue.rules.isSingleActive) throw locked(this.describe(queue.name));
    return queue.get();
  }

  /** Returns a function that ends the consumer. */
  consume(queue: Queue, consumer: QueueConsumer): () => void {
    const isTaken = queue.consumers.some(({ isExclusive }) => isExclusive || consumer.isExclusive);
    if ((isTaken || (consumer.isExclusive && queue.rules.isSingleActive)) && queue.rules.type === 'classic')
      throw accessRefused(`${this.describe(queue.name)} in exclusive use`);
    queue.attach(consumer);
    return () => {
      queue.detach(consumer);
      if (queue.rules.autoDelete && queue.consumers.length === 0) this.remove(queue);
    };
  }

  publish(message: WireMessage, admits: (queue: string) => boolean = () => true): Routing {
    const stored = withHeaders(message, { BCC: undefined });
    const accepted = this.exchanges.route(message).flatMap((name) => {
      const reply = this.replyAddresses.get(name);
      if (!reply) return admits(name) ? (this.queues.get(name)?.enqueue(stored) ?? []) : [];
      reply(stored);
      return true;
    });
    if (accepted.length === 0) return 'unroutable';
    return accepted.includes(false) ? 'nacked' : 'routed';
  }

  /** Deletes the exclusive queues of a connection that has ended. */
  forget(connection: object): void {
    for (const [queue, owner] of this.owners) if (owner === connection) this.remove(queue);
  }

  private deadLetter(queue: string, rules: QueueRules, message: WireMessage, reason: DeathReason): void {
    const { deadLetter } = rules;
    if (!deadLetter) return;
    const { clock, taskQueue, time } = this.context;
    const letter = deadLetterOf(message, queue, reason, deadLetter, clock.now());
    const offer = (): void => {
      const routing = this.publish(letter, (next) => !wouldCycle(letter, next));
      // On RabbitMQ, the app itself sends its retries and delayed messages to a full queue as soon as there is room.
      const isAppsOwn = routing === 'nacked' && letter.properties.headers?.[Header.dueTime] !== undefined;
      const target = isAppsOwn ? this.queues.get(letter.routingKey) : undefined;
      if (target?.whenRoom) target.whenRoom(offer);
      else if (routing !== 'routed' && deadLetter.isAtLeastOnce && this.queues.has(queue))
        time.at(time.now + DEAD_LETTER_RETRY_MS, offer);
    };
    taskQueue.post(offer);
  }

  private remove(queue: Queue): void {
    this.queues.delete(queue.name);
    this.owners.delete(queue);
    this.exchanges.unbindAll('queue', queue.name);
    queue.destroy();
  }

  private generatedName(): string {
    const bytes = Buffer.from(this.context.clock.newId().replaceAll('-', ''), 'hex');
    return `amq.gen-${bytes.toString('base64url')}`;
  }

  private describe(queue: string): string {
    return `queue '${queue}' in vhost '${this.name}'`;
  }
}

interface Death extends MessageHeaders {
  queue: string;
  reason: DeathReason;
  count: number;
}

/** The message that leaves `queue` for its dead-letter exchange, with its history in `x-death`. */
function deadLetterOf(
  message: WireMessage,
  queue: string,
  reason: DeathReason,
  target: { exchange: string; routingKey?: string },
  now: number,
): WireMessage {
  const { expiration, headers: { CC, ...headers } = {}, ...properties } = message.properties;
  const earlier = deathsOf(message);
  const same = earlier.find((death) => death.queue === queue && death.reason === reason);
  const death = {
    queue,
    reason,
    exchange: message.exchange,
    'routing-keys': [message.routingKey, ...((CC ?? []) as string[])],
    time: { '!': 'timestamp', value: Math.floor(now / 1000) },
    ...(expiration !== undefined && { 'original-expiration': expiration }),
    ...same,
    count: (same?.count ?? 0) + 1,
  };
  const history = {
    'x-first-death-queue': queue,
    'x-first-death-reason': reason,
    'x-first-death-exchange': message.exchange,
    ...headers,
    ...(target.routingKey === undefined && { CC }),
    'x-last-death-queue': queue,
    'x-last-death-reason': reason,
    'x-last-death-exchange': message.exchange,
    'x-death': [death, ...earlier.filter((other) => other !== same)],
  };
  const { exchange, routingKey = message.routingKey } = target;
  return { ...message, exchange, routingKey, properties: { ...properties, headers: history } };
}

/** The broker drops a message that comes back to a queue with no consumer's rejection on the way. */
function wouldCycle(message: WireMessage, queue: string): boolean {
  const deaths = deathsOf(message);
  const at = deaths.findIndex((death) => death.queue === queue);
  return at >= 0 && deaths.slice(0, at + 1).every(({ reason }) => reason !== 'rejected');
}

function deathsOf({ properties }: WireMessage): Death[] {
  const deaths = properties.headers?.['x-death'];
  return Array.isArray(deaths) ? (deaths.filter(Boolean) as Death[]) : [];
}
