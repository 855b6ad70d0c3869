import { ignore } from '../primitives/waiting.js';
import { toLine } from './export-line.js';
import type { LengthLimits } from './length-limits.js';
import { type MessageContent, type ParkedMessage, replayedProperties } from './parked-message.js';
import type { PoisonPurgeOptions, PoisonReplayOptions } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';
import { ratePace } from './replay-pace.js';
import { ReplayRoom } from './replay-room.js';
import { ReplayTargets } from './replay-targets.js';
import type { Operation } from './selection.js';

const QUICK_LOOK = { participle: 'read', isSlow: false, publishes: false, removes: false };

/** In a poison queue that may be shared, a look also covers the messages that name no queue. */
export function lookAt(access: PoisonQueueAccess, see: (message: ParkedMessage) => unknown): Operation {
  const concerns = ({ queue = access.queue }: ParkedMessage): boolean =>
    !access.mayBeShared || queue === access.queue;
  return { ...QUICK_LOOK, concerns, apply: (message) => void see(message) };
}

export function exportTo(access: PoisonQueueAccess, write: (line: string) => unknown): Operation {
  const apply = async (message: ParkedMessage): Promise<void> => {
    await write(toLine(message));
  };
  return { ...lookAt(access, ignore), participle: 'exported', isSlow: true, apply };
}

export function purgeFrom(access: PoisonQueueAccess, { save }: PoisonPurgeOptions): Operation {
  return {
    participle: 'purged',
    isSlow: save !== undefined,
    publishes: false,
    removes: true,
    concerns: (message) => !access.mayBeShared || message.queue === access.queue,
    apply: (message) => ({ removeAfter: Promise.resolve(save?.(toLine(message))).then(ignore) }),
  };
}

/** Checks that both queues exist, and opens the way between them. `rewrite` gives what is sent for a message. */
export async function replayFrom(
  access: PoisonQueueAccess,
  options: Pick<PoisonReplayOptions, 'dryRun' | 'ratePerSecond' | 'maxDepth' | 'signal'>,
  rewrite?: (message: ParkedMessage) => MessageContent,
): Promise<Operation> {
  const { queue } = access;
  const { dryRun, ratePerSecond = Infinity, signal = new AbortController().signal } = options;
  await access.status();
  await access.workQueueStatus();
  const concerns = (message: ParkedMessage): boolean =>
    message.queue === undefined ? !access.mayBeShared : message.queue === queue;
  if (dryRun) return { ...QUICK_LOOK, concerns, apply: (message) => void rewrite?.(message) };

  await access.openWayInto(queue);
  const limits = withDepth(await access.lengthLimits(queue), options.maxDepth);
  const isUnlimited = limits.isComplete && Math.min(limits.messages, limits.bytes) === Infinity;
  const room = isUnlimited ? undefined : new ReplayRoom(access, limits, signal);
  const awaitRate = ratePace(ratePerSecond, signal);
  const targets = new ReplayTargets(access);
  return {
    participle: 'replayed',
    isSlow: true,
    publishes: true,
    removes: true,
    ratePerSecond,
    concerns,
    pace: async (message) => {
      await awaitRate();
      if ((await targets.choose(message)) !== queue) return;
      await room?.waitFor((rewrite?.(message) ?? message).body.length);
    },
    apply: async (message) => {
      const target = await targets.choose(message);
      const { body = message.body, properties = replayedProperties(message, queue) } =
        rewrite?.(message) ?? {};
      const removeAfter = access.send(target, body, properties);
      if (target === queue) room?.sending(message, body.length, removeAfter);
      return { removeAfter };
    },
    finish: async () => room?.finish(),
  };
}

/** Whoever states a depth says that the queue holds as many. */
function withDepth(limits: LengthLimits, maxDepth: number | undefined): LengthLimits {
  if (maxDepth === undefined) return limits;
  return { ...limits, messages: Math.min(limits.messages, maxDepth), isComplete: true };
}
