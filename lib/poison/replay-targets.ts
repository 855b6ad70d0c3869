import { isReplayQueueOf, replayRoute } from '../consuming/handlers/replay-queue.js';
import { hasCode, RabbitError } from '../primitives/errors.js';
import { Header } from '../messages/header-names.js';
import type { ParkedMessage } from './parked-message.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

/** Chooses the queue that takes each replayed message: its work queue, or the replay queue of a stream's consumer. */
export class ReplayTargets {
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
    const status = await this.access.deps.topology.checkQueue(target).catch((error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND')) throw error;
    });
    if (!status?.consumerCount) {
      const remedy = "start or resume the stream's consumer that parked the message";
      throw new RabbitError('PRECONDITION_FAILED', `Nobody reads the replay queue "${target}"; ${remedy}`);
    }
    this.checked.add(target);
    return target;
  }
}
