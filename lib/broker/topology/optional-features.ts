import { performance } from 'node:perf_hooks';
import { ignore } from '../../primitives/waiting.js';
import type { ChannelLender, LentChannel } from '../connection/channel-lender.js';
import type { TemporaryConnections } from '../connection/temporary-connections.js';
import { RabbitError } from '../../primitives/errors.js';
import { isBrokerReply } from '../broker-reply.js';

type Operation<T> = (channel: LentChannel) => Promise<T>;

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
  async use<T>(feature: string, operation: Operation<T>): Promise<T> {
    while (this.firstUses.has(feature)) await this.firstUses.get(feature);
    if (this.accepted.has(feature)) return this.channels.lend(operation);
    const refused = this.refused.get(feature);
    if (refused && performance.now() < refused.until) throw refused.error;
    const use = this.useFirst(feature, operation).finally(() => this.firstUses.delete(feature));
    this.firstUses.set(feature, use.then(ignore, ignore));
    return use;
  }

  /** The broker may have been upgraded. */
  forget(): void {
    this.accepted.clear();
  }

  private async useFirst<T>(feature: string, operation: Operation<T>): Promise<T> {
    try {
      const result = await this.runAside(operation);
      this.accepted.add(feature);
      return result;
    } catch (cause) {
      if (!(cause instanceof RabbitError) || !isBrokerReply(cause, 'transient-queue', 'unsupported'))
        throw cause;
      const error = new RabbitError('PRECONDITION_FAILED', cause.message, { cause });
      this.refused.set(feature, { error, until: performance.now() + REMEMBER_REFUSAL_MS });
      throw error;
    }
  }

  private async runAside<T>(operation: Operation<T>): Promise<T> {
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
