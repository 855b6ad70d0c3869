import { Outcome } from '../../../lib/messages/outcome.js';
import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import type { World } from '../world.js';

const OUTCOMES = {
  poisons: () => Outcome.poison('it is bad'),
  rejects: () => Outcome.reject(),
  requeues: () => Outcome.requeue(),
  postpones: () => Outcome.republish({ delayMs: 700, counted: false }),
} as const;

/** What one call does with one message. */
export type Deed =
  'succeeds' | 'throws' | 'hangs' | 'ignores its signal' | 'kills the process' | keyof typeof OUTCOMES;

export const FAILURES: readonly Deed[] = ['throws', 'throws', 'throws', 'hangs', 'ignores its signal'];
export const PARKINGS: readonly Deed[] = ['poisons', 'rejects'];
/** With these a message gives up its place in the order. */
export const DEFERRALS: readonly Deed[] = ['requeues', 'postpones'];

/** How one handler's code behaves. Some messages make it misbehave a few times or always, until the faults stop. */
export class Conduct {
  /** While this is above 0, every call throws. */
  outages: number = 0;
  /** Whether any call has done anything but succeed. */
  hasMisbehaved: boolean = false;
  private readonly troubleChance: number;
  private readonly longestMs: number;
  private readonly troubles = new Map<string, { readonly deed: Deed; times: number }>();

  constructor(
    private readonly world: World,
    private readonly random: Random,
    private readonly deeds: readonly Deed[],
  ) {
    this.troubleChance = random.pick([0, 0.1, 0.1, 0.3, 0.7]);
    this.longestMs = random.pick([1, 20, 250, 250]);
  }

  decide(id: string): Deed {
    const { random, troubles } = this;
    if (this.world.isCalm) return 'succeeds';
    if (!troubles.has(id)) {
      const times = random.chance(this.troubleChance) ? random.pick([1, 1, 2, 3, Infinity]) : 0;
      troubles.set(id, { deed: random.pick(this.deeds)!, times });
    }
    const trouble = troubles.get(id)!;
    const deed = this.outages > 0 ? 'throws' : trouble.times-- > 0 ? trouble.deed : 'succeeds';
    this.hasMisbehaved ||= deed !== 'succeeds';
    return deed;
  }

  /** Takes the time that a call with these deeds takes. Rejects if the call has honoured its signal. */
  async work(instance: Instance, deeds: readonly Deed[], signal: AbortSignal): Promise<void> {
    const { random } = this;
    const { appClock } = instance;
    if (deeds.includes('ignores its signal')) return appClock.sleep(random.duration(200, 30_000));
    const workMs = deeds.includes('hangs')
      ? random.duration(1000, 40_000)
      : random.duration(1, this.longestMs);
    if (workMs > 1) await appClock.sleep(workMs, signal);
    signal.throwIfAborted();
    if (!deeds.includes('kills the process')) return;
    this.world.struck.add('deadly message');
    instance.exit('crashed');
  }
}

/** What a call that has done its work returns or throws for a message. */
export function resultOf(deed: Deed): Outcome {
  if (deed === 'throws') throw new Error('it failed');
  return deed in OUTCOMES ? OUTCOMES[deed as keyof typeof OUTCOMES]() : Outcome.ack();
}
