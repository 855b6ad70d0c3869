import { randomUUID } from 'node:crypto';
import { writeJson } from '../codecs/json-body.js';
import { isValues, lastOf } from '../consuming/handlers/values.js';
import { errorText, fitsShort } from '../logging/text.js';
import type { MessageContext } from '../message/message.js';
import { Outcome } from '../message/outcome.js';
import { shortId } from '../message/short-id.js';
import type { ActivityKinds } from '../notices/activity.js';
import type { OutboxCore } from '../outbox/outbox-core.js';
import type { SagaRow } from '../outbox/sql/saga-queries.js';
import { StepContext } from './saga-context.js';
import type { EventStep, SagaDefinition } from './saga-definition.js';

/** The payload of a timeout's message. It is stored in tables and queues, so it never changes. */
export interface TimeoutMessage {
  readonly timeout: string;
  readonly key: string;
  /** It must still be the one in the saga's row, or the timeout was cleared or replaced after it had been sent. */
  readonly token: string;
}

type Method = (saga: StepContext) => unknown;
type IgnoredReason = ActivityKinds['saga-ignored']['reason'];

/** Runs one saga's steps. Each is called inside its inbox transaction, which is `ctx.transaction`. */
export class StepRunner {
  constructor(
    private readonly saga: SagaDefinition,
    private readonly queue: string,
    private readonly outbox: OutboxCore,
  ) {}

  async onEvent(step: EventStep, payload: unknown, ctx: MessageContext, method: Method): Promise<unknown> {
    const key = keyOf(step, payload, ctx);
    if (key instanceof Outcome) return key;
    const { sagaQueries } = this.outbox;
    const id = { name: this.saga.name, key };
    const row = await (step.isStart
      ? sagaQueries.lockOrAdd(ctx.transaction, id)
      : sagaQueries.lock(ctx.transaction, id));
    if (!row && !step.isStart) {
      if (step.whenMissing === 'ignore') return this.ignore('missing', key, ctx);
      throw new Error(`the saga "${id.name}" has not started for the key "${key}"`);
    }
    if (row?.isCompleted && step.whenCompleted !== 'run') return this.ignore('completed', key, ctx);
    if (row && !row.isCompleted && step.isStart && step.whenRunning !== 'run')
      return this.ignore('running', key, ctx);
    return this.run(key, row, ctx, method);
  }

  async onTimeout(
    { timeout, key, token }: TimeoutMessage,
    ctx: MessageContext,
    method: Method,
  ): Promise<unknown> {
    const row = await this.outbox.sagaQueries.lock(ctx.transaction, { name: this.saga.name, key });
    if (row?.timeouts.get(timeout) !== token) return this.ignore('stale-timeout', key, ctx);
    const timeouts = new Map(row.timeouts);
    timeouts.delete(timeout);
    return this.run(key, { ...row, timeouts }, ctx, method);
  }

  /** `row` is `undefined` for a saga that starts now. */
  private async run(
    key: string,
    row: SagaRow | undefined,
    ctx: MessageContext,
    method: Method,
  ): Promise<unknown> {
    const { host, writer, sagaQueries } = this.outbox;
    const { name, timeouts: timeoutNames } = this.saga;
    const state = row ? await this.validated(row.state, 'stored') : {};
    const buildEnvelope = host.buildEnvelope.bind(host);
    const context = new StepContext(key, state, row?.isCompleted ?? false, ctx, {
      sagaName: name,
      timeoutNames,
      buildEnvelope,
    });
    let result: unknown;
    try {
      result = await method(context);
      if (isValues(result)) result = await lastOf(result, ctx.signal, undefined);
    } finally {
      context.end();
    }
    // The inbox rolls back for any other outcome.
    if (result instanceof Outcome && result.kind !== 'ack') return result;

    const { messages, timeouts: changes } = context.end();
    const { isCompleted } = context;
    const newState = stateAsJson(context.state, name);
    await this.validated(structuredClone(newState), 'new');
    for (const message of messages)
      await writer.addBuilt(ctx.transaction, message, { key: this.rowName(key) });
    const present = row?.timeouts ?? new Map<string, string>();
    const wanted = isCompleted
      ? new Map([...present.keys()].map((timeout) => [timeout, undefined]))
      : changes;
    const timeouts = await this.schedule(ctx.transaction, key, present, wanted);
    await sagaQueries.save(ctx.transaction, { name, key }, { state: newState, timeouts, isCompleted }, !row);
    return result;
  }

  /** Sets and clears timeouts, and gives the tokens of those that are set afterwards. */
  private async schedule(
    tx: unknown,
    key: string,
    present: ReadonlyMap<string, string>,
    changes: ReadonlyMap<string, number | undefined>,
  ): Promise<Map<string, string>> {
    const { writer } = this.outbox;
    const tokens = new Map(present);
    for (const [timeout, afterMs] of changes) {
      const scheduleId = this.rowName(key, timeout);
      if (afterMs !== undefined) {
        const payload: TimeoutMessage = { timeout, key, token: randomUUID() };
        await writer.add(
          tx,
          { method: 'send', queue: this.queue, payload, options: undefined },
          { due: { afterMs }, scheduleId },
        );
        tokens.set(timeout, payload.token);
      } else if (tokens.delete(timeout)) await writer.cancel(tx, scheduleId);
    }
    return tokens;
  }

  /** The outbox's ordering key of one saga, or the schedule id of one of its timeouts. It is hashed only if it must be. */
  private rowName(...parts: string[]): string {
    const text = `saga ${JSON.stringify([this.saga.name, ...parts])}`;
    return fitsShort(text) ? text : `saga ${shortId(text)}`;
  }

  /** A plain `Error`, since the state is at fault and not the message, which must not go to `onMalformed`. */
  private async validated(state: unknown, which: 'stored' | 'new'): Promise<unknown> {
    const { check } = this.saga.state;
    try {
      return check ? await check(state, this.outbox.host.settings.redactPayload) : state;
    } catch (cause) {
      const issues = errorText(cause).replace(/^the payload is invalid: /, '');
      throw new Error(
        `the ${which} state of the saga "${this.saga.name}" does not fit its schema: ${issues}`,
      );
    }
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

/** Gives the saga's key, or the outcome that parks the event. */
function keyOf(step: EventStep, payload: unknown, ctx: MessageContext): string | Outcome {
  let key: unknown;
  try {
    key = step.key(payload, ctx);
  } catch (error) {
    return Outcome.poison(`the saga's key function threw: ${errorText(error)}`);
  }
  if (Number.isFinite(key) || typeof key === 'bigint') key = String(key);
  if (key === undefined || key === null || key === '') return Outcome.poison("the saga's key is missing");
  if (typeof key !== 'string') return Outcome.poison("the saga's key must be a string or a finite number");
  return fitsShort(key)
    ? key
    : Outcome.poison(`the saga's key has ${Buffer.byteLength(key)} bytes, and the limit is 255`);
}

/** Gives the state as a later step will read it. A value that JSON would lose, such as a `Map`, fails the step. */
function stateAsJson(state: unknown, saga: string): unknown {
  try {
    return JSON.parse(writeJson(state ?? null).toString());
  } catch (cause) {
    const reason = errorText(cause)
      .split('\n', 1)[0]
      ?.replace(/^payload/, 'state');
    throw new Error(`the state of the saga "${saga}" cannot be stored as JSON: ${reason}`);
  }
}
