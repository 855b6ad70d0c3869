import type { WorkOptions } from '../../../../lib/consuming/handlers/handler-options.js';
import type { MessageContext } from '../../../../lib/messages/message.js';
import { Outcome } from '../../../../lib/messages/outcome.js';
import type { DiscoveredHandler } from '../../../../lib/runtime/handler-plan.js';
import type { Instance } from '../../instance.js';
import type { Random } from '../../time/random.js';
import type { Unfinished } from '../../workload.js';
import type { World } from '../../world.js';
import type { OutboxLedger } from '../checks/outbox-ledger.js';
import type { Service } from '../service.js';
import { query } from '../store/session.js';

/** One use of the database within a run. */
export interface Scenario {
  handlers?(service: Service): DiscoveredHandler[];
  load?(): void;
  unfinished?(): Unfinished | undefined;
}

/** What the scenarios of one run share. */
export interface Stage {
  readonly world: World;
  readonly sent: OutboxLedger;
  readonly serviceOf: (instance: Instance) => Service;
}

/** The options that an inbox handler and a saga both take. */
export function chooseInboxOptions(random: Random): WorkOptions {
  const delaysMs = random.pick([[0], [100], [200, 1000], [3000]]);
  return {
    concurrency: random.pick([1, 3, 10]),
    timeoutMs: random.pick([400, 3000, 60_000, 60_000]),
    retry: { maxAttempts: random.pick([1, 2, 5]), delaysMs },
    ...(random.chance(0.15) && { circuitBreaker: { failures: 2, cooldownMs: random.pick([300, 5000]) } }),
    ...(random.chance(0.3) && { queueOptions: { type: 'classic' } }),
  };
}

/** What the app's code does in a transaction besides its job, for better or worse. */
export class Habits {
  private readonly failureChance: number;
  private readonly lockChance: number;
  private readonly longestMs: number;

  constructor(
    private readonly world: World,
    private readonly random: Random,
  ) {
    this.failureChance = random.pick([0, 0.1, 0.3]);
    this.lockChance = random.pick([0, 0, 0.4]);
    this.longestMs = random.pick([2, 30, 300]);
  }

  /** Takes its time, and locks rows of the app's own in any order, which makes real deadlocks. */
  async dawdle({ instance }: Service, tx: unknown): Promise<void> {
    const { random, world } = this;
    if (!world.isCalm && random.chance(this.lockChance)) {
      await query(tx, (transaction) => transaction.lock(`account ${random.int(1, 4)}`));
    }
    if (random.chance(0.5)) await instance.appClock.sleep(random.duration(1, this.longestMs));
  }

  /** Sometimes throws, returns an outcome that rolls back, or outlasts `timeoutMs` without heeding its signal. */
  async misbehave(
    { instance }: Service,
    timeoutMs: number,
    ctx?: MessageContext,
  ): Promise<Outcome | undefined> {
    const { random, world } = this;
    if (world.isCalm || !random.chance(this.failureChance)) return undefined;
    const way = random.pick(['throw', 'throw', 'outcome', 'hang']);
    if (way === 'outcome' && ctx)
      return random.chance(0.3) ? Outcome.poison('parked on purpose') : Outcome.retry({ counted: false });
    if (way !== 'hang' || timeoutMs > 5000) throw new Error('failed on purpose');
    // Some of these end just before the deadline, so that it falls into the commit.
    await instance.appClock.sleep(timeoutMs + random.pick([-12, -6, -3, 5, 2000]));
    return undefined;
  }
}
