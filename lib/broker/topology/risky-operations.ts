import { hasCode, ignore, RabbitError } from '../../primitives/errors.js';
import type { ChannelLender, ChannelOperation, TemporaryConnections } from '../connection/lenders.js';
import { type Channel, isBrokerReply, type QueueStatus } from '../port.js';

/** The longest names that surely leave room for the rest of each kind of refusal. */
const SAFE_CHECK_BYTES = 120;
const SAFE_DECLARE_BYTES = 24;

/** RabbitMQ 3.13 encodes a name twice in some refusals, so each byte that is not ASCII counts as two. */
function isRisky(name: string, safeBytes: number): boolean {
  const bytes = Buffer.byteLength(Buffer.from(name).toString('latin1'));
  return bytes > name.length && bytes > safeBytes;
}

export const isRiskyToCheck = (name: string): boolean => isRisky(name, SAFE_CHECK_BYTES);

/** The broker refused an operation, and could not say why. */
export class UnwordedRefusal extends RabbitError {}

const unworded = (): RabbitError =>
  new UnwordedRefusal(
    'PRECONDITION_FAILED',
    'the broker refused it without a reason; it probably exists with other options',
  );

/**
 * A refusal quotes the name and the vhost in at most 255 bytes. RabbitMQ cuts the text by characters, and closes the whole
 * connection when the bytes still do not fit. So an operation on a long name that is not ASCII gets a connection of its own.
 */
export class LongNames {
  constructor(
    private readonly channels: ChannelLender,
    private readonly temporaryConnections: TemporaryConnections | undefined,
    private readonly vhost: string = '',
  ) {}

  checkQueue(name: string): Promise<QueueStatus> {
    const missing = (): RabbitError => new RabbitError('NOT_FOUND', `NOT_FOUND - no queue '${name}'`);
    return this.run(isRiskyToCheck(name + this.vhost), (channel) => channel.checkQueue(name), missing);
  }

  checkExchange(name: string): Promise<void> {
    const missing = (): RabbitError => new RabbitError('NOT_FOUND', `NOT_FOUND - no exchange '${name}'`);
    return this.run(isRiskyToCheck(name + this.vhost), (channel) => channel.checkExchange(name), missing);
  }

  /**
   * Whether an exchange exists and has a binding. One without a binding is deleted. Unlike a check, this writes nothing to
   * the broker's log when the exchange is missing.
   */
  async deleteUnlessBound(name: string): Promise<boolean> {
    try {
      await this.compareExchange(name, (channel) => channel.deleteExchange(name, { ifUnused: true }));
      return false;
    } catch (error) {
      if (hasCode(error, 'PRECONDITION_FAILED')) return true;
      throw error;
    }
  }

  declare<T>(name: string, operation: ChannelOperation<T>): Promise<T> {
    return this.run(isRisky(name + this.vhost, SAFE_DECLARE_BYTES), operation, unworded);
  }

  isRiskyToCompare(name: string): boolean {
    return isRisky(name + this.vhost, 0);
  }

  /** For a declaration that the broker may well refuse, since it is made to learn about a queue that exists. */
  compare<T>(name: string, operation: ChannelOperation<T>): Promise<T> {
    return this.run(this.isRiskyToCompare(name), operation, unworded);
  }

  /** The same for an exchange, whose refusal is no longer than that of a check. */
  compareExchange<T>(name: string, operation: ChannelOperation<T>): Promise<T> {
    return this.run(isRiskyToCheck(name + this.vhost), operation, unworded);
  }

  /** Gives an operation on a queue that may be missing a channel to itself, and closes that afterwards. */
  async withChannel<T>(name: string, operation: (channel: Channel) => Promise<T>): Promise<T> {
    if (this.temporaryConnections && isRiskyToCheck(name + this.vhost))
      return this.temporaryConnections.lend(operation);
    const channel = await this.channels.connection.openChannel('plain');
    return operation(channel).finally(() => channel.close());
  }

  private async run<T>(
    needsOwnConnection: boolean,
    operation: ChannelOperation<T>,
    refusal: () => RabbitError,
  ): Promise<T> {
    if (!needsOwnConnection || !this.temporaryConnections || !this.channels.connection.raw)
      return this.channels.lend(operation);
    try {
      return await this.temporaryConnections.lend(operation);
    } catch (error) {
      // An exclusive queue admits only its own connection.
      if (isBrokerReply(error, 'locked')) return this.channels.lend(operation);
      throw isBrokerReply(error, 'internal-error') ? refusal() : error;
    }
  }
}

/** How long a refusal is repeated without asking the broker, whose settings an operator may change. */
const REMEMBER_REFUSAL_MS = 5000;

/**
 * The broker refuses a feature that it lacks, such as transient queues or a plugin's exchange type, by closing the
 * whole connection. So each such feature is first used on a short-lived connection, where that harms nothing.
 */
export class OptionalFeatures {
  private readonly accepted = new Set<string>();
  private readonly refused = new Map<string, { readonly error: RabbitError; readonly until: number }>();
  /** The first use of each feature, while it lasts. */
  private readonly firstUses = new Map<string, Promise<void>>();

  constructor(
    private readonly channels: ChannelLender,
    private readonly temporaryConnections: TemporaryConnections | undefined,
  ) {}

  /** Fails with `PRECONDITION_FAILED` when the broker lacks the feature. */
  async use<T>(feature: string, operation: ChannelOperation<T>): Promise<T> {
    while (this.firstUses.has(feature)) await this.firstUses.get(feature);
    if (this.accepted.has(feature)) return this.channels.lend(operation);
    const refused = this.refused.get(feature);
    if (refused && this.channels.connection.clock.elapsed() < refused.until) throw refused.error;
    const use = this.useFirst(feature, operation).finally(() => this.firstUses.delete(feature));
    this.firstUses.set(feature, use.then(ignore, ignore));
    return use;
  }

  /** The broker may have been upgraded. */
  forget(): void {
    this.accepted.clear();
  }

  private async useFirst<T>(feature: string, operation: ChannelOperation<T>): Promise<T> {
    try {
      const result = await this.runAside(operation);
      this.accepted.add(feature);
      return result;
    } catch (cause) {
      if (!(cause instanceof RabbitError) || !isBrokerReply(cause, 'transient-queue', 'unsupported'))
        throw cause;
      const error = new RabbitError('PRECONDITION_FAILED', cause.message, { cause });
      const until = this.channels.connection.clock.elapsed() + REMEMBER_REFUSAL_MS;
      this.refused.set(feature, { error, until });
      throw error;
    }
  }

  private async runAside<T>(operation: ChannelOperation<T>): Promise<T> {
    const { channels, temporaryConnections } = this;
    if (!temporaryConnections || !channels.connection.raw) return channels.lend(operation);
    let hasStarted = false;
    try {
      return await temporaryConnections.lend((channel) => ((hasStarted = true), operation(channel)));
    } catch (error) {
      if (hasStarted) throw error;
      // An account at its limit of connections must still be able to declare.
      return channels.lend(operation);
    }
  }
}
