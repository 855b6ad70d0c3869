import { isValues, lastOf } from '../../consuming/handlers/values.js';
import type { MessageContext } from '../../messages/message.js';
import type { RabbitNotice } from '../../messages/notices.js';
import { forNewerInstance, Outcome, postponed } from '../../messages/outcome.js';
import type { Clock } from '../../primitives/clock.js';
import { isObject } from '../../primitives/option-parser.js';
import { followUpIds } from '../inbox/identity.js';
import { addition, toOwnQueue } from '../outbox/message-writer.js';
import type { OutboxChange } from '../store/outbox-store.js';
import type { SagaId, SagaRow } from '../store/store.js';
import { currentTransaction } from '../store/transactions.js';
import type { SagaEnding } from '../views.js';
import { StepContext } from './saga-context.js';
import { type EventStep, keyOf, type SagaDefinition } from './saga-definition.js';
import { type SagaDeps, sagaOutboxKey, timeoutScheduleId } from './sagas.js';
import type { StateCodec } from './state-codec.js';

type Method = (saga: StepContext) => unknown;
type IgnoredReason = Extract<RabbitNotice, { type: 'saga-ignored' }>['reason'];

/** One call of a saga's method. */
interface Call {
  readonly key: string;
  readonly ctx: MessageContext;
  readonly method: Method;
  /** What the record says if this call completes the saga. */
  readonly ending: SagaEnding;
}

type Timeouts = SagaRow['timeouts'];

const NO_TIMEOUTS: Timeouts = new Map();

/** Runs one saga's steps. Each is called inside its inbox transaction, which is `ctx.transaction`. */
export class StepRunner {
  constructor(
    private readonly saga: SagaDefinition,
    private readonly states: StateCodec,
    private readonly queue: string,
    private readonly deps: SagaDeps,
  ) {}

  async onEvent(step: EventStep, payload: unknown, ctx: MessageContext, method: Method): Promise<unknown> {
    const key = keyOf(step, payload, ctx);
    if (typeof key !== 'string') return key;
    const { store } = this.deps;
    const { name } = this.saga;
    const call: Call = { key, ctx, method, ending: { kind: 'step', event: step.event.name } };
    const row = await (step.isStart
      ? store.lockOrAdd(ctx.transaction, { name, key })
      : store.lock(ctx.transaction, { name, key }));
    if (!row) {
      if (step.isStart) return this.run(call, undefined);
      if (step.whenMissing === 'ignore') return this.ignore('missing', key, ctx);
      return postponed(`the saga "${name}" has not started for the key "${key}"`);
    }
    if (row.version > this.saga.version) return this.passToNewer(key, row);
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
    const row = await this.deps.store.lock(ctx.transaction, { name: this.saga.name, key });
    if (row?.timeouts.get(timeout)?.token !== token) return this.ignore('stale-timeout', key, ctx);
    if (row.version > this.saga.version) return this.passToNewer(key, row);
    const timeouts = new Map(row.timeouts);
    timeouts.delete(timeout);
    // The ids of what a timeout sends follow from its token, which a failover keeps, and not from its message's id.
    const transaction = currentTransaction.getStore();
    if (transaction) transaction.idOf = followUpIds([this.deps.owner, this.saga.name, token]);
    return this.run({ key, ctx, method, ending: { kind: 'timeout', timeout } }, { ...row, timeouts });
  }

  /** `row` is `undefined` for a saga that starts now. */
  private async run({ key, ctx, method, ending }: Call, row: SagaRow | undefined): Promise<unknown> {
    const { host, writer, store, registry } = this.deps;
    const { name, version, timeouts: timeoutNames } = this.saga;
    const [tx, id] = [ctx.transaction as object, { name, key }];
    const opened = row && (await this.states.open(row));
    const stepDeps = { sagaName: name, timeoutNames, writer };
    const context = new StepContext(
      key,
      opened ? opened.state : {},
      row?.isCompleted ?? false,
      ctx,
      stepDeps,
    );
    let result: unknown;
    registry.stepping.set(tx, id);
    try {
      result = await method(context);
      if (isValues(result)) result = await lastOf(result, ctx.signal, host.clock);
    } finally {
      context.end();
      registry.stepping.delete(tx);
    }
    // The inbox rolls back for any other outcome.
    if (result instanceof Outcome && result.kind !== 'ack') return result;

    const { messages, timeouts: changes } = context.end();
    const { isCompleted } = context;
    const state = await this.states.write(context.state, opened?.unknownFields);
    const present = row?.timeouts ?? NO_TIMEOUTS;
    const timeouts = isCompleted ? NO_TIMEOUTS : changeTimeouts(present, changes, host.clock);
    const endedBy = row?.isCompleted || !isCompleted ? row?.endedBy : ending;
    const writes: OutboxChange[] = [];
    for (const message of messages) writes.push(addition(await message, { key: sagaOutboxKey(id) }));
    if (present.size + timeouts.size > 0) writes.push(...(await this.timeoutWrites(id, present, timeouts)));
    // The row comes first, so that no timeout is sent before the time that its record states.
    const saved = { state, version, timeouts, isCompleted, endedBy };
    await writer.applyAfter(tx, writes, (next) => store.save(tx, id, saved, !row, next));
    return result;
  }

  /** Gives a message for each timeout that is new, and a cancellation for each that is gone. */
  private async timeoutWrites(id: SagaId, before: Timeouts, after: Timeouts): Promise<OutboxChange[]> {
    const { queue } = this;
    const { host } = this.deps;
    const writes: OutboxChange[] = [];
    for (const timeout of before.keys())
      if (!after.has(timeout)) writes.push({ kind: 'cancel', scheduleId: timeoutScheduleId(id, timeout) });
    for (const [timeout, { token, due }] of after) {
      if (before.get(timeout)?.token === token) continue;
      const payload: TimeoutMessage = { timeout, key: id.key, token };
      // A step that runs again after a failover sends a new message, which must not pass for the old one's duplicate.
      const request = { method: 'send', queue, payload, options: { messageId: host.clock.newId() } } as const;
      const message = toOwnQueue(host, await host.envelopes.build(request));
      writes.push(addition(message, { due, scheduleId: timeoutScheduleId(id, timeout) }));
    }
    return writes;
  }

  private passToNewer(key: string, row: SagaRow): Outcome {
    const { name, version } = this.saga;
    return forNewerInstance(
      `the saga "${name}" has version ${row.version} for the key "${key}", and this instance has version ${version}`,
    );
  }

  private ignore(reason: IgnoredReason, key: string, { messageId, routingKey }: MessageContext): undefined {
    const { host } = this.deps;
    const saga = this.saga.name;
    host.notify({ type: 'saga-ignored', saga, key, reason, queue: this.queue, messageId });
    if (reason !== 'completed' && reason !== 'running') return;
    host.log.warn(
      `The saga "${saga}" is already ${reason} for the key "${key}", so "${routingKey}" (message ${messageId}) was acked without a run`,
    );
  }
}

/** The payload of a timeout's message. It is stored in tables and queues, so it never changes. */
export interface TimeoutMessage {
  readonly timeout: string;
  readonly key: string;
  /** The token must still be the one in the saga's row, or the timeout was cleared or replaced after it had been sent. */
  readonly token: string;
}

export function isTimeoutMessage(payload: unknown): payload is TimeoutMessage {
  return (
    isObject(payload) &&
    [payload.timeout, payload.key, payload.token].every((field) => typeof field === 'string')
  );
}

/** `changes` has the delay of each timeout that a step has set, and `undefined` for one that it has cleared. */
function changeTimeouts(
  present: Timeouts,
  changes: ReadonlyMap<string, number | undefined>,
  clock: Clock,
): Timeouts {
  // A step that runs again after a failover sets its timeouts with the same tokens.
  const newToken = (name: string): string =>
    currentTransaction.getStore()?.idOf?.(`timeout ${name}`, Buffer.alloc(0)) ?? clock.newId();
  const timeouts = new Map(present);
  for (const [name, afterMs] of changes) {
    if (afterMs === undefined) timeouts.delete(name);
    else timeouts.set(name, { token: newToken(name), due: { afterMs } });
  }
  return timeouts;
}
