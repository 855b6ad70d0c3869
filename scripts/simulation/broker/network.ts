import type { Transport } from '../../../lib/broker/port.js';
import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import type { Scheduler } from '../time/scheduler.js';
import type { Trace } from '../trace.js';
import type { ClientChannel } from './client-channel.js';
import { connect } from './client-connection.js';
import { Link } from './link.js';
import type { SimulatedHost } from './simulated-host.js';

/** A fault that waits for traffic strikes after this long without any. */
const MAX_AMBUSH_MS = 10_000;

/** All sockets between the instances and the broker. Its latencies decide the order of most pending work. */
export class Network {
  /** Those that are open at either end. */
  readonly links = new Set<Link>();
  /** How many outages of the broker are under way. */
  outages: number = 0;
  /** For each partition, the instance whose new connections get no answer. */
  readonly partitioned: Instance[] = [];
  /** Each is told of every channel that opens. */
  readonly channelWatchers = new Set<(channel: ClientChannel) => void>();
  private alarms: number = 0;
  private linkCount: number = 0;
  private readonly usualLatencyMs: number;
  private readonly ambushes = new Set<{ frames: number; readonly spring: () => void }>();

  constructor(
    readonly scheduler: Scheduler,
    readonly random: Random,
    readonly host: SimulatedHost,
    readonly trace: Trace,
  ) {
    this.usualLatencyMs = random.pick([0.2, 1, 1, 5, 20]);
  }

  get hasAlarm(): boolean {
    return this.alarms > 0;
  }

  readonly latencyMs = (followsAtOnce: boolean): number => {
    const { random } = this;
    for (const ambush of this.ambushes) if (--ambush.frames === 0) ambush.spring();
    if (followsAtOnce && random.chance(0.8)) return 0;
    return this.usualLatencyMs * (0.2 + random.next()) * (random.chance(0.02) ? 10 : 1);
  };

  /** Returns the function that ends this outage. */
  beginOutage(): () => void {
    this.outages++;
    for (const link of this.links) link.closeAtBroker('CONNECTION_FORCED - shutdown');
    return () => void (this.outages -= 1);
  }

  transportOf(instance: Instance): Transport {
    instance.onExit(() => this.linksOf(instance).forEach((link) => link.closeAtClient('the process ended')));
    return {
      connect: (request, events) => {
        const link = new Link(
          this,
          instance,
          `${instance.name} ${request.role} #${++this.linkCount}`,
          request,
        );
        this.links.add(link);
        if (!instance.isAlive) link.closeAtClient('the process ended');
        else if (this.partitioned.includes(instance)) link.stall('both');
        return connect(link, events);
      },
    };
  }

  linksOf(instance: Instance): Link[] {
    return [...this.links].filter((link) => link.instance === instance);
  }

  forgetIfClosed(link: Link): void {
    if (!link.isOpenAtBroker && !link.isOpenAtClient) this.links.delete(link);
  }

  /** Returns the function that ends the alarm. */
  raiseAlarm(): () => void {
    this.alarms++;
    return () => {
      if (--this.alarms === 0) for (const link of this.links) link.endAlarm();
    };
  }

  /** Calls `act` in a step of its own, while the last of that many further frames is on its way. */
  afterFrames(frames: number, act: () => void): void {
    if (frames === 0) return act();
    const spring = (): void => {
      if (this.ambushes.delete(ambush)) this.scheduler.after(0, act);
    };
    const ambush = { frames, spring };
    this.ambushes.add(ambush);
    this.scheduler.after(MAX_AMBUSH_MS, spring);
  }
}
