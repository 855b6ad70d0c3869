import type { Clock } from '../../primitives/clock.js';
import type { Pace, StatementRunner } from './bounded-runner.js';

/** What the dialects' clients share: where their statements run, how long those may take, and what time it is. */
export abstract class PacedClient {
  private readonly delays: Clock;

  constructor(
    protected readonly runner: StatementRunner,
    readonly schema: string,
    readonly clock: Clock,
    protected readonly pace?: Pace,
  ) {
    this.delays = clock.delays();
  }

  /** For a statement that may have to read a whole table, and so gets longer to answer. */
  get slow(): this {
    return this.at('slow');
  }

  /** For a statement that renews a lease, and so does not wait long for a full pool. */
  get urgent(): this {
    return this.at('urgent');
  }

  /** The time in epoch milliseconds, when a virtual clock stands in for the database's. */
  protected get virtualNow(): number | undefined {
    return this.delays.isVirtual ? this.delays.now() : undefined;
  }

  private at(pace: Pace): this {
    return Reflect.construct(this.constructor, [this.runner, this.schema, this.clock, pace]) as this;
  }
}
