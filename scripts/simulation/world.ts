import { Network } from './broker/network.js';
import { SimulatedHost } from './broker/simulated-host.js';
import type { Guarantee, Violation } from './guarantees.js';
import type { Instance } from './instance.js';
import { Random } from './time/random.js';
import { Scheduler } from './time/scheduler.js';
import { VirtualClock } from './time/virtual-clock.js';
import { Trace } from './trace.js';

/** All that the parts of one run share. */
export class World {
  readonly scheduler = new Scheduler();
  readonly trace = new Trace(this.scheduler);
  /** Fork it; do not draw from it. */
  readonly random: Random;
  /** For servers and other things that no fault of a process touches. */
  readonly clock: VirtualClock;
  readonly host: SimulatedHost;
  readonly network: Network;
  /** Every process so far, the dead ones too. */
  readonly instances: Instance[] = [];
  /** For how long the load and the faults go on. */
  readonly stormMs: number;
  /** Set when the faults have stopped. From then on handlers and dependencies must behave too. */
  isCalm: boolean = false;
  /** The names of the faults that have struck. */
  readonly struck = new Set<string>();
  /** The first one, which ends the run. */
  violation: Violation | undefined;

  constructor(readonly seed: number) {
    this.random = new Random(seed);
    this.clock = new VirtualClock(this.scheduler, this.random.fork('clock'));
    this.host = new SimulatedHost(this.scheduler, this.random.fork('broker'), this.trace);
    this.network = new Network(this.scheduler, this.random.fork('network'), this.host, this.trace);
    this.stormMs = this.random.fork('storm').duration(1000, 90_000);
  }

  get now(): number {
    return this.scheduler.now;
  }

  /** The instances that have booted, and have not begun to stop. Some may be frozen. */
  get running(): Instance[] {
    return this.instances.filter(({ state }) => state === 'running');
  }

  /** Whether no fault has struck but these. */
  hasOnlyMet(faults: ReadonlySet<string>): boolean {
    return [...this.struck].every((fault) => faults.has(fault));
  }

  fail(guarantee: Guarantee, detail: string, ...subjects: string[]): void {
    this.violation ??= { guarantee, detail, subjects };
  }

  /** Calls `act` `count` times during the storm, in bursts and alone, each time in a running instance if there is one. */
  spread(random: Random, count: number, act: (instance: Instance) => void): void {
    for (let left = count; left > 0;) {
      const at = this.now + random.next() * this.stormMs;
      const burst = Math.min(left, random.duration(1, 12));
      const gapMs = random.pick([0, 0, 1, 20]);
      left -= burst;
      this.scheduler.at(at, () => {
        const instance = random.pick(this.running);
        const actIfRunning = (): void => {
          if (instance?.state === 'running' && !this.isCalm) act(instance);
        };
        for (let index = 0; index < burst; index++) instance?.appClock.after(index * gapMs, actIfRunning);
      });
    }
  }
}
