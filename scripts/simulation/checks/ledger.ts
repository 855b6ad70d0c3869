import { errorText, RabbitError } from '../../../lib/primitives/errors.js';
import type { Instance } from '../instance.js';
import type { Unfinished } from '../workload.js';
import type { World } from '../world.js';
import { watchDeadline } from './deadlines.js';

export interface Sent {
  readonly id: string;
  readonly sender: Instance;
  readonly sentAt: number;
  /** `refused` is a failure with `maybeDelivered: false`, and `in doubt` any other. */
  outcome: 'pending' | 'confirmed' | 'refused' | 'in doubt';
  /** How often the broker has stored it, in any queue. */
  stored: number;
}

/** What one workload has sent, and what its senders were told. Each message's `messageId` is its id here. */
export class Ledger {
  readonly sent = new Map<string, Sent>();

  /** The ids are `prefix` and a number. */
  constructor(
    private readonly world: World,
    private readonly prefix: string,
  ) {
    world.host.watchers.push({
      stored: (_, { id }) => {
        const sent = this.sent.get(id);
        if (!sent) return;
        sent.stored++;
        this.checkRefusal(sent);
      },
    });
  }

  get confirmed(): Sent[] {
    return [...this.sent.values()].filter(({ outcome }) => outcome === 'confirmed');
  }

  /** Runs one publish or call. `timeoutMs` is left out for one that has no deadline as a whole. */
  send(sender: Instance, timeoutMs: number | undefined, start: (id: string) => PromiseLike<unknown>): Sent {
    const { world } = this;
    const id = `${this.prefix}${this.sent.size + 1}`;
    const sent: Sent = { id, sender, sentAt: world.now, outcome: 'pending', stored: 0 };
    this.sent.set(id, sent);
    sender.note(`sends ${id}`);
    const sending = start(id);
    const ended = timeoutMs === undefined ? undefined : watchDeadline(world, sender, id, timeoutMs);
    const end = (outcome: Sent['outcome'], why: string): void => {
      ended?.();
      if (!sender.isAlive) return;
      sent.outcome = outcome;
      sender.note(`${id} is ${outcome}${why}`);
      this.checkRefusal(sent);
    };
    sending.then(
      () => end('confirmed', ''),
      (error: unknown) => {
        if (!(error instanceof RabbitError) || error.maybeDelivered === undefined)
          return world.fail(
            'every call ends',
            `${id} failed without maybeDelivered: ${errorText(error)}`,
            id,
          );
        end(error.maybeDelivered ? 'in doubt' : 'refused', `: ${error.code} ${error.message}`);
      },
    );
    const { load, settings } = sender.runtime;
    if (load.buffered > settings.publisher.maxBuffered)
      world.fail('limits hold', `${sender.name} buffers ${load.buffered} publishes`, sender.name);
    return sent;
  }

  /** A handler has got this id in a payload, from a message with `messageId`. */
  arrived(id: string, messageId: string | undefined): void {
    if (!this.sent.has(id) || id !== messageId)
      this.world.fail('no phantom', `a handler got the payload ${id} in the message ${messageId}`, id);
  }

  unfinished(): Unfinished | undefined {
    for (const { id, outcome, sender } of this.sent.values())
      if (outcome === 'pending' && sender.isAlive) return { what: `${id} has not ended`, subjects: [id] };
    return undefined;
  }

  private checkRefusal({ id, outcome, stored }: Sent): void {
    if (outcome === 'refused' && stored > 0)
      this.world.fail('no phantom', `${id} failed with maybeDelivered: false, and reached a queue`, id);
  }
}
