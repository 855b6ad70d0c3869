import { isValues, lastOf } from '../../consuming/handlers/values.js';
import type { ActivityKinds } from '../../messages/activity/activity.js';
import type { MessageContext } from '../../messages/message.js';
import { forNewerInstance, Outcome, postponed } from '../../messages/outcome.js';
import type { OutboxCore } from '../outbox/outbox-core.js';
import { sagaOutboxKey } from '../outbox/saga-names.js';
import type { SagaRow } from '../postgres/saga-row.js';
import type { SagaEnding } from '../views.js';
import { StepContext } from './saga-context.js';
import type { EventStep, SagaDefinition } from './saga-definition.js';
import { keyOf } from './saga-key.js';
import type { StateCodec } from './state-codec.js';
import { changeTimeouts, nameFollowUps, scheduleTimeouts, type TimeoutMessage } from './timeouts.js';

type Method = (saga: StepContext) => unknown;
type IgnoredReason = ActivityKinds['saga-ignored']['reason'];

/** One call of a saga's method. */
interface Call {
  readonly key: string;
  readonly ctx: MessageContext;
  readonly method: Method;
  /** What the record says if this call completes the saga. */
  readonly ending: SagaEnding;
}

const NO_TIMEOUTS: SagaRow['timeouts'] = new Map();

/** Runs one saga's steps. Each is called inside its inbox transaction, which is `ctx.transaction`. */
export class StepRunner {
  constructor(
    private readonly saga: SagaDefinition,
    private readonly states: StateCodec,
    private readonly queue: string,
    private readonly outbox: OutboxCore,
  ) {}

  async onEvent(step: EventStep, payload: unknown, ctx: MessageContext, method: Method): Promise<unknown> {
    const key = keyOf(step, payload, ctx);
    if (typeof key !== 'string') return key;
    const { sagaQueries } = this.outbox;
    const { name } = this.saga;
    const call: Call = { key, ctx, method, ending: { kind: 'step', event: step.event.name } };
    const row = await (step.isStart
      ? sagaQueries.lockOrAdd(ctx.transaction, { name, key })
      : sagaQueries.lock(ctx.transaction, { name, key }));
    if (!row) {
      if (step.isStart) return this.run(call, undefined);
      if (step.whenMissing === 'ignore') return this.ignore('missing', key, ctx);
      return postponed(`the saga "${name}" has not started for the key "${key}"`);
    }
    if (row.version > this.saga.version) return this.leaveToNewer(key, row);
    if (!row.isCompleted && !step.isStart) return this.run(call, row);

    const [status, option] = row.isCompleted
      ? (['completed', 'whenCompleted'] as const)
      : (['running', 'whenRunning'] as const);
    if (step[option] === 'run') return this.run(call, row);
    if (step[option] === 'restart') return this.run(call, undefined);
    if (step[option] === 'ignore') return this.ignore(status, key, ctx);
    const remedy = `set ${option} on its step to run or ignore such an event`;
    return Outcome.poison(
      `the saga "${name}" is already ${status} for the key "${key}", so "${step.event.name}" was not handled; ${remedy}`,
    );
  }

  async onTimeout(
    { timeout, key, token }: TimeoutMessage,
    ctx: MessageContext,
    method: Method,
  ): Promise<unknown> {
    const row = await this.outbox.sagaQueries.lock(ctx.transaction, { name: this.saga.name, key });
    if (row?.timeouts.get(timeout)?.token !== token) return this.ignore('stale-timeout', key, ctx);
    if (row.version > this.saga.version) return this.leaveToNewer(key, row);
    const timeouts = new Map(row.timeouts);
    timeouts.delete(timeout);
    nameFollowUps(this.outbox.settings.owner, this.saga.name, token);
    return this.run({ key, ctx, method, ending: { kind: 'timeout', timeout } }, { ...row, timeouts });
  }

  /** `row` is `undefined` for a saga that starts now. */
  private async run({ key, ctx, method, ending }: Call, row: SagaRow | undefined): Promise<unknown> {
    const { writer, sagaQueries, sagaStore } = this.outbox;
    const { name, version, timeouts: timeoutNames } = this.saga;
    const [tx, id] = [ctx.transaction as object, { name, key }];
    const opened = row && (await this.states.open(row));
    const buildEnvelope = writer.build.bind(writer, ctx.transaction);
    const context = new StepContext(key, opened ? opened.state : {}, row?.isCompleted ?? false, ctx, {
      sagaName: name,
      timeoutNames,
      buildEnvelope,
    });
    let result: unknown;
    sagaStore.stepping.set(tx, id);
    try {
      result = await method(context);
      if (isValues(result)) result = await lastOf(result, ctx.signal, undefined);
    } finally {
      context.end();
      sagaStore.stepping.delete(tx);
    }
    // The inbox rolls back for any other outcome.
    if (result instanceof Outcome && result.kind !== 'ack') return result;

    const { messages, timeouts: changes } = context.end();
    const { isCompleted } = context;
    const state = await this.states.write(context.state, opened?.unknownFields);
    const present = row?.timeouts ?? NO_TIMEOUTS;
    const timeouts = isCompleted ? NO_TIMEOUTS : changeTimeouts(present, changes);
    const endedBy = row?.isCompleted || !isCompleted ? row?.endedBy : ending;
    // The row comes first, so that no timeout is sent before the time that its record states.
    await sagaQueries.save(tx, id, { state, version, timeouts, isCompleted, endedBy }, !row);
    for (const message of messages) await writer.addBuilt(tx, message, { key: sagaOutboxKey(id) });
    await scheduleTimeouts({ outbox: this.outbox, tx, queue: this.queue }, id, present, timeouts);
    return result;
  }

  private leaveToNewer(key: string, row: SagaRow): Outcome {
    const { name, version } = this.saga;
    return forNewerInstance(
      `the saga "${name}" has version ${row.version} for the key "${key}", and this instance has version ${version}`,
    );
  }

  private ignore(reason: IgnoredReason, key: string, { messageId, routingKey }: MessageContext): undefined {
    const { host } = this.outbox;
    const saga = this.saga.name;
    host.notify({ type: 'saga-ignored', saga, key, reason, queue: this.queue, messageId });
    if (reason !== 'completed' && reason !== 'running') return;
    host.log.warn(
      `The saga "${saga}" is already ${reason} for the key "${key}", so "${routingKey}" (message ${messageId}) was acked without a run`,
    );
  }
}
