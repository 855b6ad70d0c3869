import type { QueueSpec } from '../../../lib/broker/port.js';
import type { WireMessage } from '../../../lib/messages/message.js';
import type { Timer } from '../../../lib/primitives/clock.js';
import { BrokerContext } from '../../../lib/testing/memory/broker-context.js';
import type { Queue } from '../../../lib/testing/memory/queues.js';
import { type Routing, VirtualHost } from '../../../lib/testing/memory/virtual-host.js';
import type { Random } from '../time/random.js';
import type { Scheduler } from '../time/scheduler.js';
import { VirtualClock } from '../time/virtual-clock.js';
import type { Trace } from '../trace.js';

/** The network supplies the latency, so the broker does all its work within the step that brought a frame. */
class BrokerClock extends VirtualClock {
  override soon(wake: () => void): Timer {
    let isCancelled = false;
    void Promise.resolve().then(() => isCancelled || wake());
    const timer: Timer = { cancel: () => void (isCancelled = true), unref: () => timer };
    return timer;
  }
}

/** The test kit's broker, without its shortcuts. */
export class SimulatedHost extends VirtualHost {
  /** How likely a publish is to be nacked. */
  nackChance: number = 0;

  constructor(
    scheduler: Scheduler,
    private readonly random: Random,
    private readonly trace: Trace,
  ) {
    super('/', new BrokerContext(new BrokerClock(scheduler, random.fork('clock')), {}));
  }

  override declareQueue(spec: QueueSpec, connection: object): Queue {
    const isNew = !this.queues.has(spec.name);
    const queue = super.declareQueue(spec, connection);
    if (!isNew) return queue;
    this.trace.note('broker', `creates ${queue.name}`);
    // RabbitMQ offers a refused dead letter again only after minutes, which leaves the work to the app's wait movers.
    queue.whenRoom = undefined;
    return queue;
  }

  /** Only the broker's own dead-lettering passes `admits`. */
  override publish(message: WireMessage, admits?: (queue: string) => boolean): Routing {
    if (!admits && this.nackChance > 0 && this.random.chance(this.nackChance)) return 'nacked';
    return super.publish(message, admits);
  }
}
