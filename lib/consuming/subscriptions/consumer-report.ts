import { hasCode, RabbitError } from '../../primitives/errors.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import type { QueuePlan } from '../handlers/queue-plan.js';

/** Tells the user what happens to one consumer: in notices, in the log, and in the error of a refused start. */
export class ConsumerReport {
  /** The last cause that was logged, until it consumes again. */
  lastError: string | undefined;
  private wasCancelled: boolean = false;

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: Pick<ConsumingDeps, 'connection' | 'topology' | 'notify' | 'log'>,
  ) {}

  tell(type: 'consumer-started' | 'consumer-cancelled' | 'consumer-stopped', error?: RabbitError): void {
    if (type !== 'consumer-stopped') this.wasCancelled = type === 'consumer-cancelled';
    this.deps.notify({ type, queue: this.queue, handlers: this.plan.names, ...(error && { error }) });
  }

  started(): void {
    if (this.lastError !== undefined)
      this.deps.log.info(`${this.plan.names.join(', ')} is consuming from "${this.queue}" again`);
    this.lastError = undefined;
    this.tell('consumer-started');
  }

  channelLost(error: RabbitError): void {
    // A quorum queue cancels its consumers before it is gone, so the next try can find it and then be refused.
    if (error.code === 'CONNECTION_LOST' || (error.code === 'NOT_FOUND' && this.wasCancelled)) return;
    this.deps.notify({ type: 'channel-error', role: 'consuming', queue: this.queue, error });
  }

  /** One line for each cause. The connection logs its own outages. */
  down(error: RabbitError): void {
    if (hasCode(error, 'CONNECTION_LOST', 'UNREACHABLE') || error.message === this.lastError) return;
    this.lastError = error.message;
    const next = this.deps.connection.recovery ? 'it keeps trying' : 'recovery is off';
    this.deps.log.error(
      `${this.plan.names.join(', ')} is not consuming from "${this.queue}", and ${next}: ${error.message}`,
    );
  }

  /** The consumer was taken off because a dependency is away. Whoever owns the dependency logs its outages. */
  awaits(outage: string): void {
    this.tell('consumer-stopped', new RabbitError('UNREACHABLE', outage));
  }

  refusal(cause: unknown): unknown {
    if (!(cause instanceof RabbitError) || cause.message.startsWith(this.plan.origin.owner)) return cause;
    const code =
      cause.code === 'ACCESS_REFUSED' || cause.code === 'CLOSED' ? cause.code : 'TOPOLOGY_CONFLICT';
    const who = this.plan.handlers.map(({ label }) => label).join(', ');
    return new RabbitError(code, `${who} cannot consume from queue "${this.queue}": ${cause.message}`, {
      cause,
    });
  }

  private get queue(): string {
    return this.deps.topology.presentName(this.plan.queue);
  }
}
