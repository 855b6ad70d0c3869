import { isReplayQueueOf, replayRoute } from '../consuming/handlers/queue-plan.js';
import { isKombuCompression } from '../messages/codecs/encodings.js';
import { cloneTable, MAX_TABLE_BYTES, tableBytes } from '../messages/field-table.js';
import { Header } from '../messages/message.js';
import { RabbitError, refusal, unless } from '../primitives/errors.js';
import { MASK } from '../primitives/logging/secret-values.js';
import { type Operation, QUICK_LOOK } from './operation.js';
import { isMeantAsJson, labelled, plainBody, textOf, whyNotEditable, whyNotJson } from './parked-body.js';
import { type MessageContent, type ParkedMessage, replayedProperties } from './parked-message.js';
import type { PoisonEditOptions, PoisonReplayOptions } from './poison-options.js';
import type { PoisonDeps, PoisonQueueAccess } from './poison-queue-access.js';
import type { LengthLimits } from './queue-limits.js';
import { ReplayRoom } from './replay-room.js';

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
  const awaitRate = ratePace(ratePerSecond, access, signal);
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

/** Spaces messages evenly. Timers are coarse, so it catches up on a short delay. A long one earns no burst. */
function ratePace(
  ratePerSecond: number,
  access: PoisonQueueAccess,
  signal: AbortSignal,
): () => Promise<void> {
  const intervalMs = 1000 / ratePerSecond;
  let dueAt: number | undefined;
  return async () => {
    const now = access.deps.clock.elapsed();
    dueAt = dueAt === undefined ? now : Math.max(dueAt + intervalMs, now - 20);
    if (dueAt > now) await access.pause(dueAt - now, signal);
  };
}

/** Chooses the queue that takes each replayed message: its work queue, or the replay queue of a stream's consumer. */
class ReplayTargets {
  private readonly checked = new Set<string>();

  constructor(private readonly access: PoisonQueueAccess) {}

  private targetOf({ properties: { headers = {} } }: ParkedMessage): string {
    const { queue, deps } = this.access;
    const named = headers[Header.poisonReplayQueue];
    // Anyone who can park a message can write this header, so it leads nowhere but to this stream's readers.
    if (typeof named === 'string' && isReplayQueueOf(queue, named)) return named;
    // A message that an earlier release parked names only its handler.
    const plan = deps.planOf(queue);
    const isOwn = plan?.names.includes(String(headers[Header.poisonHandler]));
    return (plan && isOwn ? replayRoute(plan)?.queue : undefined) ?? queue;
  }

  /** Refuses a replay queue that nobody reads, where the message would be out of sight. */
  async choose(message: ParkedMessage): Promise<string> {
    const target = this.targetOf(message);
    if (target === this.access.queue || this.checked.has(target)) return target;
    const status = await this.access.deps.topology.checkQueue(target).catch(unless('NOT_FOUND'));
    if (!status?.consumerCount) {
      const remedy = "start or resume the stream's consumer that parked the message";
      throw new RabbitError('PRECONDITION_FAILED', `Nobody reads the replay queue "${target}"; ${remedy}`);
    }
    this.checked.add(target);
    return target;
  }
}

/** Tells the handler, and whoever finds the message parked again, that this is not what the sender sent. */
const EDITED_HEADER = 'X-Edited-Time';

/** The message that replaces `message` in `queue`. Throws `INVALID_MESSAGE` for an edit that would do harm. */
export function editedMessage(
  message: ParkedMessage,
  queue: string,
  changes: Pick<PoisonEditOptions, 'body' | 'headers'>,
  { maxMessageBytes: maxBytes, clock }: Pick<PoisonDeps, 'maxMessageBytes' | 'clock'>,
): MessageContent {
  const refuse = (why: string): never => {
    throw refusal('INVALID_MESSAGE', `The message cannot be edited: ${why}. It is still parked`);
  };
  const obstacle = whyNotEditable(message);
  if (obstacle) refuse(obstacle);

  const properties = replayedProperties(message, queue);
  const headers = cloneTable(properties.headers ?? {});
  for (const [name, value] of Object.entries(changes.headers ?? {})) {
    if (/^B?CC$/.test(name)) refuse(`a ${name} header would send it to other queues`);
    if (value?.includes(MASK)) refuse(`the header ${name} holds "${MASK}" in place of a secret`);
    if (value === null) delete headers[name];
    else headers[name] = value;
  }
  headers[EDITED_HEADER] = new Date(clock.now()).toISOString();
  if (tableBytes(headers, 'headers', -Infinity) > MAX_TABLE_BYTES) refuse('its headers would exceed 64 KiB');
  if (changes.body === undefined) return { body: message.body, properties: { ...properties, headers } };

  const { body, labels } =
    labelled(Buffer.from(changes.body), properties) ??
    refuse('the new body is not UTF-8, as its label says; save it as UTF-8');
  if (body.length > maxBytes) refuse(`the new body is larger than maxMessageBytes (${maxBytes})`);
  if (body.includes(MASK) && !plainBody(message).includes(MASK))
    refuse(`the new body holds "${MASK}" in place of a secret; start from the revealed body`);
  const flaw = isMeantAsJson(message) ? whyNotJson(textOf(body, labels)) : undefined;
  if (flaw) refuse(`the new body must be JSON, and ${flaw}`);
  // The new body is not compressed, whatever the old one was.
  if (isKombuCompression(headers.compression)) delete headers.compression;
  return { body, properties: { ...properties, ...labels, headers } };
}
