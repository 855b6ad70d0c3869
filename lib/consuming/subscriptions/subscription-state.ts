import type { Timer } from '../../primitives/clock.js';
import { hasCode, RabbitError } from '../../primitives/errors.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { Pipeline } from '../pipeline/pipeline.js';
import type { ConsumerStatus } from '../pipeline/stage.js';
import type { Attachment } from './attachment.js';

export type SubscriptionState =
  | { readonly name: 'paused' }
  /** Waits for the connection, or for `timer`. */
  | { readonly name: 'detached'; readonly timer?: Timer }
  /** Has no consumer on purpose, for as long as a stage has asked. */
  | { readonly name: 'resting'; readonly timer: Timer }
  /** Has no consumer on purpose, until the stage that wants none says otherwise. */
  | { readonly name: 'off' }
  /** Another instance has the role of consuming from this queue. */
  | { readonly name: 'standby'; readonly endWait: () => void }
  /** `isPlanned`: a stage asked for it, and nothing has failed. */
  | {
      readonly name: 'attaching';
      readonly attachment: Attachment;
      readonly done: Promise<void>;
      readonly isPlanned: boolean;
      readonly wasStandingBy: boolean;
    }
  | { readonly name: 'consuming'; readonly attachment: Attachment };

/** Whether one consumer's work is moving. */
export interface ConsumerActivity {
  readonly plan: QueuePlan;
  /** How many messages or batches it has ever begun. */
  readonly started: number;
  /** Deliveries that wait for a handler. */
  readonly held: number;
  /** For how long its handlers have been running while no message was settled. */
  readonly busyForMs: number;
  /** When it stopped consuming, while that lasts. */
  readonly stoppedAt: number | undefined;
}

/** To the user, a consumer that only rests is still consuming. */
export function isActive(state: SubscriptionState): boolean {
  return (
    state.name === 'consuming' || state.name === 'resting' || (state.name === 'attaching' && state.isPlanned)
  );
}

/** A consumer still stands by while it tries for a role that seemed free. */
export function isStandingBy(state: SubscriptionState): boolean {
  return state.name === 'standby' || (state.name === 'attaching' && state.wasStandingBy);
}

/** Stops whatever would have ended this state. */
export function cancelWait(state: SubscriptionState): void {
  if (state.name === 'detached' || state.name === 'resting') state.timer?.cancel();
  if (state.name === 'standby') state.endWait();
}

/** Tells the user what happens to one consumer: in its status, in notices, in the log, and in the error of a refused start. */
export class ConsumerReport {
  /** The last cause that was logged, until it consumes again. */
  private lastError: string | undefined;
  private wasCancelled: boolean = false;

  constructor(private readonly pipeline: Pipeline) {}

  /** With `waitsForHandlers`, the consumer attaches once the handlers of its last channel have ended. */
  status(state: SubscriptionState, waitsForHandlers: boolean): ConsumerStatus {
    const { plan, deps, queue, stages, stalls } = this.pipeline;
    const identity = { queue, handlers: plan.names };
    const added: Partial<ConsumerStatus> = Object.assign({}, ...stages.map((stage) => stage.status?.()));
    const { state: imposed, error, ...facts } = added;
    const status = { ...identity, ...facts };
    if (state.name === 'paused') return { ...status, state: 'paused' };
    if (imposed && deps.connection.raw) {
      const isStalled = imposed === 'down' && state.name === 'consuming';
      return { ...status, state: imposed, ...(error && { error }), ...(isStalled && { stalled: true }) };
    }
    // A standby makes no attempts, so what its stages last knew would never clear.
    if (isStandingBy(state) && deps.connection.raw) return { ...identity, state: 'standby' };
    if (!isActive(state) && !waitsForHandlers)
      return {
        ...status,
        state: 'down',
        error: deps.connection.unavailableReason ?? this.lastError ?? 'attaching',
      };
    const { cause } = stalls;
    return cause
      ? { ...status, state: 'down', error: cause, stalled: true }
      : { ...status, state: 'consuming' };
  }

  tell(type: 'consumer-started' | 'consumer-cancelled' | 'consumer-stopped', error?: RabbitError): void {
    const { plan, deps, queue } = this.pipeline;
    if (type !== 'consumer-stopped') this.wasCancelled = type === 'consumer-cancelled';
    deps.notify({ type, queue, handlers: plan.names, ...(error && { error }) });
  }

  started(): void {
    const { plan, deps, queue } = this.pipeline;
    if (this.lastError !== undefined)
      deps.log.info(`${plan.names.join(', ')} is consuming from "${queue}" again`);
    this.lastError = undefined;
    this.tell('consumer-started');
  }

  channelLost(error: RabbitError): void {
    // A quorum queue cancels its consumers before it is gone, so the next try can find it and then be refused.
    if (error.code === 'CONNECTION_LOST' || (error.code === 'NOT_FOUND' && this.wasCancelled)) return;
    this.pipeline.deps.notify({
      type: 'channel-error',
      role: 'consuming',
      queue: this.pipeline.queue,
      error,
    });
  }

  /** One line for each cause. The connection logs its own outages. */
  down(error: RabbitError): void {
    if (hasCode(error, 'CONNECTION_LOST', 'UNREACHABLE') || error.message === this.lastError) return;
    this.lastError = error.message;
    const { plan, deps, queue } = this.pipeline;
    const next = deps.connection.recovery ? 'it keeps trying' : 'recovery is off';
    deps.log.error(
      `${plan.names.join(', ')} is not consuming from "${queue}", and ${next}: ${error.message}`,
    );
  }

  refusal(cause: unknown): unknown {
    const { plan, queue } = this.pipeline;
    if (!(cause instanceof RabbitError) || cause.message.startsWith(plan.origin.owner)) return cause;
    const code =
      cause.code === 'ACCESS_REFUSED' || cause.code === 'CLOSED' ? cause.code : 'TOPOLOGY_CONFLICT';
    const who = plan.handlers.map(({ label }) => label).join(', ');
    return new RabbitError(code, `${who} cannot consume from queue "${queue}": ${cause.message}`, { cause });
  }
}
