import { DeliveryContext } from '../../consuming/channel/delivery-context.js';
import type { HandlerCall, Invoke } from '../../consuming/handlers/handler-wrappers.js';
import { isValues, lastOf } from '../../consuming/handlers/values.js';
import type { MessageContext } from '../../messages/message.js';
import { isAck, Outcome, uncalledOutcome } from '../../messages/outcome.js';
import { errorText, ignore } from '../../primitives/errors.js';
import type { JobId, StoredRuns } from '../store/recurring-store.js';
import type { RecurringRun } from '../views.js';
import type { Occurrence } from './occurrence.js';
import type { RecurringDeps } from './recurring-jobs.js';

/** How long the next run waits for one whose process has died. */
export const RUN_LEASE_MS = 15_000;
const RENEW_MS = RUN_LEASE_MS / 5;
const NOT_YET = Outcome.retry({ delayMs: 1000, counted: false });
const REMEMBERED_MESSAGES = 100;
const ERROR_CHARS = 500;

/**
 * Runs a job's attempts under a lease, and records them. The queue's order alone would not keep them apart: when an
 * instance loses the broker, another gets the message while the first call is still running.
 */
export class Runs {
  private readonly id: JobId;
  /** A claim whose answer was lost may hold the lease, so the next try uses the same name. */
  private unanswered: string | undefined;

  constructor(
    name: string,
    private readonly handler: string,
    private readonly deps: RecurringDeps,
  ) {
    this.id = { owner: deps.owner, name };
  }

  async run(call: HandlerCall, next: Invoke): Promise<unknown> {
    const { store, host } = this.deps;
    const { queue, messageId } = call.ctx as MessageContext;
    const holder = this.unanswered ?? host.clock.newId();
    this.unanswered = undefined;
    const earlier = await store
      .claimRun(this.id, holder, RUN_LEASE_MS)
      .catch(() => void (this.unanswered = holder));
    if (!earlier) return NOT_YET;
    let runs = earlier;
    // A lease that cannot be renewed or ended runs out, and the run's result must not depend on its record.
    const save = (leaseMs: number): Promise<void> =>
      store.saveRuns(this.id, holder, leaseMs, runs).catch(ignore);
    if (messageId !== undefined && earlier.handled?.includes(messageId)) {
      await save(0);
      return host.notify({ type: 'duplicate', queue, handler: this.handler, messageId });
    }

    const started = this.started(call);
    runs = { ...earlier, last: started };
    await save(RUN_LEASE_MS);
    const renewals = host.clock.every(RENEW_MS, () => void save(RUN_LEASE_MS)).unref();
    try {
      const result = await this.toEnd(call, next);
      const failure =
        result instanceof Outcome && !isAck(result) && `the handler's outcome is ${result.kind}`;
      runs = this.ended(earlier, started, messageId, failure || undefined);
      return result;
    } catch (error) {
      runs = this.ended(earlier, started, messageId, isAck(error) ? undefined : errorText(error));
      throw error;
    } finally {
      renewals.cancel();
      await save(0);
    }
  }

  private async toEnd(call: HandlerCall, next: Invoke): Promise<unknown> {
    const ctx = call.ctx as MessageContext;
    DeliveryContext.throwIfAborted(ctx);
    const returned = await next(call);
    const result = isValues(returned) ? await lastOf(returned, ctx.signal, this.deps.host.clock) : returned;
    // A call that returns after an abort may have stopped halfway, so it must not count as handled.
    DeliveryContext.throwIfAborted(ctx);
    const slip = uncalledOutcome(result);
    if (slip) throw slip;
    return result;
  }

  private started({ payload, ctx }: HandlerCall): RecurringRun {
    const { scheduledAt, isTriggered } = payload as Occurrence;
    const { attempt } = ctx as MessageContext;
    return {
      scheduledAt: scheduledAt.toISOString(),
      isTriggered,
      attempt,
      startedAt: this.now(),
      outcome: 'running',
    };
  }

  private ended(
    earlier: StoredRuns,
    started: RecurringRun,
    messageId: string | undefined,
    failure: string | undefined,
  ): StoredRuns {
    const endedAt = this.now();
    if (failure !== undefined) {
      const error = this.deps.host.log.redactor.text(failure).slice(0, ERROR_CHARS);
      return { ...earlier, last: { ...started, endedAt, outcome: 'failed', error } };
    }
    const handled = (earlier.handled ?? []).concat(messageId ?? []).slice(-REMEMBERED_MESSAGES);
    return {
      ...earlier,
      last: { ...started, endedAt, outcome: 'succeeded' },
      lastSuccessAt: endedAt,
      handled,
    };
  }

  private now(): string {
    return new Date(this.deps.host.clock.delays().now()).toISOString();
  }
}
