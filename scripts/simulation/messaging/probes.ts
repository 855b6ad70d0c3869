import type { Sent } from '../checks/ledger.js';
import type { Instance } from '../instance.js';
import type { Unfinished } from '../workload.js';
import type { World } from '../world.js';

/** After the faults, each instance must get one more message through, by the routes that it has already used. */
export class Probes {
  private readonly sent = new Map<Instance, Sent>();

  constructor(
    private readonly world: World,
    private readonly send: (instance: Instance) => Sent,
    private readonly hasArrived: (sent: Sent) => boolean,
  ) {}

  /** Sends again for each instance whose last probe has failed, so call it only while nothing is under way. */
  unfinished(): Unfinished | undefined {
    let unfinished: Unfinished | undefined;
    for (const instance of this.world.running) {
      const last = this.sent.get(instance);
      if (last?.outcome === 'confirmed' && this.hasArrived(last)) continue;
      const probe = this.send(instance);
      this.sent.set(instance, probe);
      unfinished = { what: `${instance.name} gets no new message through`, subjects: [(last ?? probe).id] };
    }
    return unfinished;
  }
}
