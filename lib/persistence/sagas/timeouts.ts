import { randomUUID } from 'node:crypto';
import { Header } from '../../messages/header-names.js';
import { isObject } from '../../primitives/option-parser.js';
import type { StoredEnvelope } from '../../publishing/stored-envelopes.js';
import { followUpIds } from '../inbox/identity.js';
import type { OutboxCore } from '../outbox/outbox-core.js';
import { timeoutScheduleId } from '../outbox/saga-names.js';
import type { SagaId, SagaRow } from '../postgres/saga-row.js';
import { currentTransaction } from '../transactions/transaction.js';

/** The payload of a timeout's message. It is stored in tables and queues, so it never changes. */
export interface TimeoutMessage {
  readonly timeout: string;
  readonly key: string;
  /** It must still be the one in the saga's row, or the timeout was cleared or replaced after it had been sent. */
  readonly token: string;
}

type Timeouts = SagaRow['timeouts'];

export function isTimeoutMessage(payload: unknown): payload is TimeoutMessage {
  return (
    isObject(payload) &&
    [payload.timeout, payload.key, payload.token].every((field) => typeof field === 'string')
  );
}

/** A step that runs again after a failover sets its timeouts with the same tokens. */
function newToken(timeout: string): string {
  return currentTransaction.getStore()?.idOf?.(`timeout ${timeout}`, Buffer.alloc(0)) ?? randomUUID();
}

/** Makes the ids of what a timeout sends follow from its token, which a failover keeps, and not from its message's id. */
export function nameFollowUps(owner: string, saga: string, token: string): void {
  const transaction = currentTransaction.getStore();
  if (transaction) transaction.idOf = followUpIds([owner, saga, token]);
}

/** `changes` has the delay of each timeout that a step has set, and `undefined` for one that it has cleared. */
export function changeTimeouts(
  present: Timeouts,
  changes: ReadonlyMap<string, number | undefined>,
): Timeouts {
  const timeouts = new Map(present);
  for (const [name, afterMs] of changes) {
    if (afterMs === undefined) timeouts.delete(name);
    else timeouts.set(name, { token: newToken(name), due: { afterMs } });
  }
  return timeouts;
}

/** Schedules a message for each timeout that is new, and cancels those of the timeouts that are gone. */
export async function scheduleTimeouts(
  { outbox: { host, writer }, tx, queue }: { outbox: OutboxCore; tx: unknown; queue: string },
  id: SagaId,
  before: Timeouts,
  after: Timeouts,
): Promise<void> {
  for (const timeout of before.keys())
    if (!after.has(timeout)) await writer.cancel(tx, timeoutScheduleId(id, timeout));
  for (const [timeout, { token, due }] of after) {
    if (before.get(timeout)?.token === token) continue;
    const payload: TimeoutMessage = { timeout, key: id.key, token };
    // A step that runs again after a failover sends a new message, which must not pass for the old one's duplicate.
    const request = { method: 'send', queue, payload, options: { messageId: randomUUID() } } as const;
    const via = host.planned.queues.find((plan) => plan.queue === queue)?.origin.via;
    const direct = await host.envelopes.build(request);
    const message = via ? routedThrough(via, direct) : direct;
    await writer.addBuilt(tx, message, { due, scheduleId: timeoutScheduleId(id, timeout) });
  }
}

/** For a `republishExchange`. As on a retried copy, a header keeps the route by which the timeout is recognised. */
function routedThrough(exchange: string, message: StoredEnvelope): StoredEnvelope {
  const headers = { ...message.properties.headers, [Header.originalExchange]: message.exchange };
  return { ...message, exchange, properties: { ...message.properties, headers } };
}
