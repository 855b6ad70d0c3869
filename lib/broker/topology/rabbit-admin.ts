import { type QueueOptions, queueOptionsParser } from '../../messages/contracts/contract.js';
import { table } from '../../messages/field-table.js';
import type { MessageHeaders } from '../../messages/message.js';
import { hasCode, RabbitError, unless } from '../../primitives/errors.js';
import { demand, fields, flag, name } from '../../primitives/option-parser.js';
import type { Connection } from '../connection/connection.js';
import type { ChannelOperation, LentChannel, TemporaryConnections } from '../connection/lenders.js';
import {
  brokerReply,
  type DeleteConditions,
  isBrokerReply,
  type NativeChannel,
  type QueueStatus,
} from '../port.js';
import {
  type BindingDeclaration,
  bindingDeclarations,
  type BindingOptions,
  bindingParser,
  type Declaration,
  exchangeKey,
  exchangeOptionFields,
  type ExchangeOptions,
  type Origin,
  queueDeclaration,
  queueKey,
  statedExchange,
  temporaryQueue,
} from './declaration.js';
import type { Topology } from './topology.js';

/**
 * A queue that the broker names, and deletes when the connection ends. After a reconnect the queue is created again,
 * empty, with its bindings and consumers.
 */
export interface TemporaryQueue {
  /** The queue's present name. After a reconnect it has a new one; this app may go on using any earlier one. */
  readonly name: string;
}

const ADMIN: Origin = { owner: 'RabbitAdmin', mode: 'assert' };

const STREAM_ARGUMENT = /^x-(max-length-bytes|max-age|stream-.+|initial-cluster-size|queue-leader-locator)$/;
const conditionsParser = fields<DeleteConditions>({ ifUnused: flag, ifEmpty: flag });

/**
 * Topology operations at run time, whatever `declare` says. What is declared here is declared again after a reconnect,
 * and what is deleted here is not. Each operation has a deadline, and its failure disturbs nothing else. While the
 * broker is away, an operation fails with `UNREACHABLE`, `TIMEOUT` or `CONNECTION_LOST`.
 *
 * @example
 * await admin.declareExchange('imports', { type: 'direct' });
 * await admin.declareQueue('imports.acme');
 * await admin.bind({ exchange: 'imports', queue: 'imports.acme', routingKey: 'acme' });
 * const waiting = (await admin.checkQueue('imports.acme'))?.messageCount;
 */
export class RabbitAdmin {
  /** @internal */
  constructor(
    private readonly topology: Topology,
    private readonly temporaryConnections: TemporaryConnections,
    private readonly publishing: Connection,
    private readonly timeoutMs: number,
  ) {}

  /** Without options, an existing queue is used as it is. With options that differ: `TOPOLOGY_CONFLICT`. */
  async declareQueue(queue: string, options: QueueOptions = {}): Promise<QueueStatus> {
    const stated = demand(queueOptionsParser, options, 'options');
    return (await this.declare(queueDeclaration(demand(name, queue, 'queue'), stated, ADMIN))) as QueueStatus;
  }

  async declareTemporaryQueue(options: { arguments?: MessageHeaders } = {}): Promise<TemporaryQueue> {
    const stated = demand(fields<typeof options>({ arguments: table }), options, 'options');
    const alias = `temporary.${this.topology.clock.newId()}`;
    await this.declare(temporaryQueue(alias, ADMIN.owner, stated.arguments));
    const { topology } = this;
    let last = topology.presentName(alias);
    return {
      get name(): string {
        // Once it is deleted, the topology no longer knows it.
        const present = topology.presentName(alias);
        return present === alias ? last : (last = present);
      },
    };
  }

  /** The queue's message and consumer counts, or `undefined` when it does not exist. */
  async checkQueue(queue: string): Promise<QueueStatus | undefined> {
    const present = this.presentName(queue);
    await this.topology.channels.connection.whenOpen(this.timeoutMs);
    return this.topology.checkQueue(present).catch(unless('NOT_FOUND'));
  }

  /**
   * Resolves with the number of messages that the queue held. An unmet condition is `PRECONDITION_FAILED`, as is any
   * on a stream. For a quorum queue, checking and deleting are two steps. Stop its publishers first.
   */
  async deleteQueue(queue: string, conditions: DeleteConditions = {}): Promise<number> {
    const checked = demand(conditionsParser, conditions, 'conditions');
    const present = this.presentName(queue);
    const count = await (checked.ifEmpty || checked.ifUnused
      ? this.deleteIf(present, checked)
      : this.run((channel) => channel.deleteQueue(present, {})));
    this.topology.remove(queueKey(this.topology.aliasOf(queue)));
    return count;
  }

  /** Drops the messages that are ready, and resolves with their number. */
  async purgeQueue(queue: string): Promise<number> {
    const present = this.presentName(queue);
    return this.runAside((channel) => channel.purgeQueue(present));
  }

  /** Without options, an existing exchange is used as it is, and a missing one is a durable topic exchange. */
  async declareExchange(exchange: string, options: ExchangeOptions = {}): Promise<void> {
    const checked = demand(fields<ExchangeOptions>(exchangeOptionFields), options, 'options');
    await this.declare(statedExchange(demand(name, exchange, 'exchange'), checked, ADMIN));
  }

  /** Whether the exchange exists. */
  async checkExchange(exchange: string): Promise<boolean> {
    demand(name, exchange, 'exchange');
    await this.topology.channels.connection.whenOpen(this.timeoutMs);
    const checked = this.topology.longNames.checkExchange(exchange);
    const isFound = await checked.then(() => true).catch(unless('NOT_FOUND'));
    return isFound === true;
  }

  /**
   * Running subscribers restore their exchanges, so close them first. Their bindings come back within ten seconds, and
   * a sender that finds the exchange gone holds its events for that long.
   */
  async deleteExchange(exchange: string, conditions: { ifUnused?: boolean } = {}): Promise<void> {
    const checked = demand(fields<typeof conditions>({ ifUnused: flag }), conditions, 'conditions');
    demand(name, exchange, 'exchange');
    await this.run((channel) => channel.deleteExchange(exchange, checked));
    this.topology.remove(exchangeKey(exchange));
  }

  async bind(binding: BindingOptions): Promise<void> {
    for (const declaration of this.bindings(binding)) await this.declare(declaration);
  }

  async unbind(binding: BindingOptions): Promise<void> {
    for (const { key, spec } of this.bindings(binding)) {
      const destination = spec.to === 'queue' ? this.presentName(spec.destination) : spec.destination;
      await this.run((channel) => channel.unbind({ ...spec, destination }));
      this.topology.remove(key);
    }
  }

  /**
   * Lends an amqplib channel until `use` ends. The channel is on the publishing connection, so that publishing on it
   * cannot stall the app's acks. Nothing done on it is recovered, and its errors are amqplib's own. It cannot read the
   * app's temporary queues.
   */
  async withChannel<T>(use: (channel: NativeChannel) => T | PromiseLike<T>): Promise<T> {
    await this.publishing.whenOpen(this.timeoutMs);
    const channel = await this.publishing.openChannel('plain');
    try {
      return await use(channel.native());
    } finally {
      await channel.close();
    }
  }

  /**
   * The broker applies conditions to classic queues only. For a quorum queue it closes the connection, so the
   * attempt is made aside, and for a stream it deletes regardless.
   */
  private async deleteIf(queue: string, conditions: DeleteConditions): Promise<number> {
    const refuse = (why: string): RabbitError =>
      new RabbitError('PRECONDITION_FAILED', `Queue "${queue}" was not deleted: ${why}`);
    const check = async (channel: LentChannel): Promise<void> => {
      const { messageCount, consumerCount } = await channel.checkQueue(queue);
      if (conditions.ifEmpty && messageCount > 0) throw refuse('it is not empty');
      if (conditions.ifUnused && consumerCount > 0) throw refuse('it is in use');
    };
    try {
      await this.run(check);
      if (await this.isStream(queue))
        throw refuse('the broker cannot tell whether a stream is empty or unused');
      return await this.runAside((channel) => channel.deleteQueue(queue, conditions));
    } catch (error) {
      if (hasCode(error, 'NOT_FOUND')) return 0;
      if (!isBrokerReply(error, 'unsupported')) throw error;
      return this.run((channel) => check(channel).then(() => channel.deleteQueue(queue, {})));
    }
  }

  /** Only declaring an existing queue shows its type, and the broker's error names one differing argument at a time. */
  private async isStream(name: string, known: MessageHeaders = {}): Promise<boolean> {
    const table = { ...known, 'x-queue-type': 'stream' };
    const spec = { name, durable: true, exclusive: false, autoDelete: false, arguments: table };
    try {
      await this.run((channel) => channel.declareQueue(spec));
      return true;
    } catch (error) {
      if (!hasCode(error, 'PRECONDITION_FAILED')) throw error;
      const reply = brokerReply(error);
      if (reply?.kind !== 'inequivalent') return false;
      const { argument } = reply;
      if (!STREAM_ARGUMENT.test(argument) || argument in known) return false;
      const value = String(reply.current);
      return this.isStream(name, { ...known, [argument]: /^\d+$/.test(value) ? Number(value) : value });
    }
  }

  private bindings(binding: BindingOptions): BindingDeclaration[] {
    const { queue, ...rest } = demand(bindingParser, binding, 'binding');
    return bindingDeclarations({ ...rest, queue: queue && this.topology.aliasOf(queue) }, ADMIN);
  }

  private presentName(queue: string): string {
    return this.topology.presentName(demand(name, queue, 'queue'));
  }

  private async declare(declaration: Declaration): Promise<QueueStatus | void> {
    await this.topology.channels.connection.whenOpen(this.timeoutMs);
    return this.topology.add(declaration);
  }

  private async run<T>(operation: ChannelOperation<T>): Promise<T> {
    await this.topology.channels.connection.whenOpen(this.timeoutMs);
    return this.topology.channels.lend(operation);
  }

  /** For what the broker refuses, on some types of queue or exchange, by closing the connection. */
  private async runAside<T>(operation: ChannelOperation<T>): Promise<T> {
    await this.topology.channels.connection.whenOpen(this.timeoutMs);
    return this.temporaryConnections.lend(operation).catch((error: unknown) => {
      // An exclusive queue admits only its own connection. Such a queue is classic, and so safe there.
      if (isBrokerReply(error, 'locked')) return this.run(operation);
      throw error;
    });
  }
}
