import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_PREFETCH } from '../consuming/handlers/option-parsers.js';
import { RabbitError } from '../message/errors.js';
import { Header } from '../message/header-names.js';
import type { IncomingMessage } from '../message/message.js';
import { WaitGroup } from '../async/wait-group.js';
import { ignore } from '../async/waiting.js';
import type { QueueStatus } from '../transport/port.js';
import { type ParkedMessage, parkedProperties, readParked } from './parked-message.js';
import type { PoisonProgress } from './poison-options.js';
import { QueueReader } from './queue-reader.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

/** The message leaves the poison queue once `removeAfter` resolves. Without it, or if it rejects, it stays. */
export type ScanAction = { readonly removeAfter: Promise<void> } | undefined;

export interface Visitor {
  /** How many messages may be in our hands at once. */
  readonly window: number;
  /** It publishes, so there is no point in starting while that cannot be done. */
  readonly writes: boolean;
  /** Called in the queue's order, one at a time. It never rejects. */
  visit(message: ParkedMessage): Promise<ScanAction>;
  progress?(progress: PoisonProgress): void;
}

/** The most copies that are under way at once, and so the most duplicates that a kill can leave. */
export const COPY_WINDOW = 500;
const PATIENCE_MS = 5000;

/**
 * Shows a visitor each message that a poison queue holds now. Those that stay keep their order.
 *
 * AMQP cannot peek, so they are taken and handed back. A quorum queue puts what it gets back behind what it
 * got back earlier, so the whole queue is always read. It also drops a message that comes back more often than
 * a limit that we cannot see, so none is handed back twice: from the first such message on, each is renewed,
 * that is, replaced by a confirmed copy at the back.
 */
export async function sweep(access: PoisonQueueAccess, visitor: Visitor): Promise<void> {
  const { messageCount: total, consumerCount } = await statusOnce(access, (now) => now.consumerCount === 0);
  if (consumerCount > 0) {
    const why = 'which would hide messages and mix their order; try again when it has gone';
    throw new RabbitError('PRECONDITION_FAILED', `Queue "${access.poisonQueue}" has another reader, ${why}`);
  }
  if (total === 0) return;
  const { prefetch, renewFrom } = await approach(access, total, visitor);
  const reading = new QueueReader(access.poisonQueue, total, prefetch);
  const pending = new WaitGroup();
  let isRenewing = false;

  const keep = async (message: IncomingMessage): Promise<void> => {
    if (!isRenewing) return;
    await access.send(access.poisonQueue, message.body, parkedProperties(message.properties));
    reading.remove(message);
  };
  try {
    await reading.open(access.deps.channels.connection);
    for (let read = 1; ; read++) {
      const message = await reading.next();
      if (!message) break;
      isRenewing ||= timesHandedBack(message) >= renewFrom;
      const action = await visitor.visit(readParked(message));
      const settled = action?.removeAfter.then(
        () => reading.remove(message),
        () => keep(message),
      );
      pending.add();
      void (settled ?? keep(message))
        .catch((error: unknown) => reading.fail(error))
        .then(() => pending.remove());
      visitor.progress?.({ read, total });
    }
    await pending.whenZero();
    await reading.finish();
  } finally {
    await pending.whenZero();
    await reading.close();
  }
  // The broker takes them back a moment later, and whoever looks next must find them.
  await statusOnce(access, (now) => now.consumerCount === 0 && now.messageCount >= reading.held).catch(
    ignore,
  );
}

/** `renewFrom` is the number of earlier hand-backs from which a message is renewed. */
async function approach(
  access: PoisonQueueAccess,
  total: number,
  { window, writes }: Visitor,
): Promise<{ prefetch: number; renewFrom: number }> {
  const limit = await access.deliveryLimit();
  const canHoldAll = total <= MAX_PREFETCH;
  const holdAll = { prefetch: total, renewFrom: Infinity };
  if (limit === 'classic' && !writes && canHoldAll) return holdAll;
  const unavailableReason = await access.writeObstacle();
  if (unavailableReason) {
    if (writes) throw unavailableReason;
    if (limit === 'lifted' && canHoldAll) return holdAll;
    const why = `Queue "${access.poisonQueue}" was left alone, since reading it safely takes copies`;
    throw new RabbitError(unavailableReason.code, `${why}. ${unavailableReason.message}`, {
      cause: unavailableReason,
    });
  }
  await access.openWayInto(access.poisonQueue);
  if (total > window) return { prefetch: Math.min(window, COPY_WINDOW), renewFrom: 0 };
  return { prefetch: total, renewFrom: limit === 'first-return' ? 0 : 1 };
}

function timesHandedBack({ redelivered, properties }: IncomingMessage): number {
  return (redelivered && Number(properties.headers?.[Header.deliveryCount])) || 0;
}

/** The queue's status as soon as it is as wanted, or else after a while. */
async function statusOnce(
  access: PoisonQueueAccess,
  isWanted: (status: QueueStatus) => boolean,
): Promise<QueueStatus> {
  const giveUpAt = Date.now() + PATIENCE_MS;
  for (let pauseMs = 5; ; pauseMs = Math.min(2 * pauseMs, 250)) {
    const status = await access.status();
    if (isWanted(status) || Date.now() >= giveUpAt) return status;
    await sleep(pauseMs);
  }
}
