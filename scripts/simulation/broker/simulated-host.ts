import type { QueueSpec } from '../../../lib/broker/port.js';
import type { WireMessage } from '../../../lib/messages/message.js';
import type { Timer } from '../../../lib/primitives/clock.js';
import { BrokerContext } from '../../../lib/testing/memory/broker-context.js';
import type { QueueRules } from '../../../lib/testing/memory/queue-rules.js';
import type { Queue, QueueConsumer } from '../../../lib/testing/memory/queues.js';
import { type Routing, VirtualHost } from '../../../lib/testing/memory/virtual-host.js';
import type { Random } from '../time/random.js';
import type { Scheduler } from '../time/scheduler.js';
import { VirtualClock } from '../time/virtual-clock.js';
import type { Trace } from '../trace.js';
import type { Link } from './link.js';
import { type Copy, idOf, QueueRecord } from './queue-record.js';

/** The network supplies the latency, so the broker does all its work within the step that brought a frame. */
class BrokerClock extends VirtualClock {
  override soon(wake: () => void): Timer {
    let isCancelled = false;
    void Promise.resolve().then(() => isCancelled || wake());
    const timer: Timer = { cancel: () => void (isCancelled = true), unref: () => timer };
    return timer;
  }
}

/** What an operator has set for queues, unseen by any client. */
export interface Policy {
  readonly appliesTo: (queue: string) => boolean;
  readonly rules?: Partial<QueueRules>;
  readonly expiresMs?: number;
}

export interface HostWatcher {
  stored?(queue: string, copy: Copy): void;
  /** The broker has routed a client's message. */
  routed?(message: WireMessage): void;
  /** `ids` are those of the messages that go with the queue. */
  deleted?(queue: string, ids: readonly string[], cause: 'operator' | 'expiry'): void;
}

/** The test kit's broker without its shortcuts, with policies, and with a record of each queue for the checks. */
export class SimulatedHost extends VirtualHost {
  /** How likely a publish is to be nacked. */
  nackChance: number = 0;
  readonly policies: Policy[] = [];
  readonly watchers: HostWatcher[] = [];
  private readonly records = new Map<Queue, QueueRecord>();
  /** A channel looks a queue up just before it consumes or gets from it. */
  private asker!: Link;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly random: Random,
    private readonly trace: Trace,
  ) {
    super('/', new BrokerContext(new BrokerClock(scheduler, random.fork('clock')), {}));
  }

  recordOf(name: string): QueueRecord | undefined {
    const queue = this.queues.get(name);
    return queue && this.records.get(queue);
  }

  override declareQueue(spec: QueueSpec, connection: object): Queue {
    const queue = super.declareQueue(spec, connection);
    if (!this.records.has(queue)) this.adopt(queue);
    return queue;
  }

  override queue(name: string, connection: object): Queue {
    const queue = super.queue(name, connection);
    this.asker = connection as Link;
    // A declaration, passive or not, renews only a classic queue.
    if (queue.rules.type === 'classic') this.renew(name);
    return queue;
  }

  override consume(queue: Queue, consumer: QueueConsumer): () => void {
    const { asker } = this;
    const record = this.records.get(queue)!;
    const end = super.consume(queue, {
      ...consumer,
      take: (lease) => consumer.take(record.lent(lease, asker)),
    });
    record.consumers.push(asker);
    return () => {
      record.consumers.splice(record.consumers.indexOf(asker), 1);
      record.usedAt = this.scheduler.now;
      end();
    };
  }

  /** Only the broker's own dead-lettering passes `admits`. */
  override publish(message: WireMessage, admits?: (queue: string) => boolean): Routing {
    const isNacked = !admits && this.nackChance > 0 && this.random.chance(this.nackChance);
    const routing = isNacked ? 'nacked' : super.publish(message, admits);
    if (routing !== 'routed')
      this.trace.note('broker', `${idOf(message)} for ${message.routingKey} is ${routing}`);
    if (admits) {
      const source = this.recordOf(String(message.properties.headers?.['x-last-death-queue']));
      if (routing === 'routed') source?.undelivered.delete(message);
      else if (source?.queue.rules.deadLetter?.isAtLeastOnce) source.undelivered.add(message);
    } else if (routing !== 'nacked') for (const watcher of this.watchers) watcher.routed?.(message);
    return routing;
  }

  renew(name: string): void {
    const record = this.recordOf(name);
    if (record) record.usedAt = this.scheduler.now;
  }

  /** Deletes a queue that is not exclusive, with its messages. */
  discard(name: string, cause: 'operator' | 'expiry'): void {
    const ids = this.recordOf(name)?.ids ?? [];
    this.trace.note('broker', `deletes ${name} (${cause}) with ${ids.join(' ') || 'no message'}`);
    this.deleteQueue(name, {}, this);
    for (const watcher of this.watchers) watcher.deleted?.(name, ids, cause);
  }

  private adopt(queue: Queue): void {
    const { name } = queue;
    const record = new QueueRecord(queue, this.trace, this.scheduler.now);
    this.records.set(queue, record);
    this.trace.note('broker', `creates ${name}`);
    // RabbitMQ offers a refused dead letter again only after minutes, which leaves the work to the app's wait movers.
    queue.whenRoom = undefined;
    const [enqueue, get] = [queue.enqueue.bind(queue), queue.get.bind(queue)];
    queue.enqueue = (message) => {
      const copy = record.arriving(message);
      if (!enqueue(message)) return false;
      this.trace.note('broker', `has stored ${copy.id} in ${name}`);
      for (const watcher of this.watchers) watcher.stored?.(name, copy);
      return true;
    };
    queue.get = () => {
      const lease = get();
      this.renew(name);
      return lease && record.lent(lease, this.asker);
    };
    for (const { appliesTo, rules, expiresMs } of this.policies) {
      if (!appliesTo(name)) continue;
      Object.assign(queue.rules, rules);
      if (expiresMs !== undefined) this.watchExpiry(record, expiresMs);
    }
  }

  private watchExpiry(record: QueueRecord, expiresMs: number): void {
    const { queue } = record;
    const { scheduler } = this;
    if (this.queues.get(queue.name) !== queue) return;
    if (queue.consumers.length > 0) record.usedAt = scheduler.now;
    if (record.usedAt + expiresMs <= scheduler.now) this.discard(queue.name, 'expiry');
    else scheduler.at(record.usedAt + expiresMs, () => this.watchExpiry(record, expiresMs));
  }
}
