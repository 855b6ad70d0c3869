import type { Channel } from '../../broker/port.js';
import { crashTallyQueue, routeInto } from '../../broker/topology/side-queues.js';
import { hasCode, ignore } from '../../primitives/errors.js';
import type { Delivery } from '../channel/delivery.js';
import type { StageHost } from '../pipeline/stage.js';
import { QUICK_COPY_MS } from '../settlement/settlement.js';

/** How often a process has died with this queue's redelivered messages, or `'refused'` where no tally may be kept. */
export type Crashes = number | 'refused';

/** The time in which this process holds redelivered messages that it has not decided about. */
interface Trial {
  undecided: number;
  /** What is known once the token is stored. Until then, deliveries wait here in their order. */
  crashes?: Crashes;
  readonly waiting: ((crashes: Crashes) => void)[];
  readonly token: Promise<Token | undefined>;
}

interface Token {
  readonly channel: Channel;
  readonly tag: number;
  /** How many tokens of earlier trials were never taken away. */
  readonly earlier: number;
}

/**
 * Stands in for the delivery count that a classic queue lacks, without moving any message. Before this process runs
 * messages that it did not see go back, it adds a token to a side queue and holds that unacked. It acks the token once
 * it has survived them. So the tokens that are ready count the crashes.
 */
export class CrashTally {
  private trial: Trial | undefined;
  private isRefused: boolean;

  constructor(private readonly host: StageHost) {
    this.isRefused = host.plan.origin.mode !== 'assert';
  }

  /** While this is set, every delivery must go through `after`, so that none overtakes another. */
  get isCounting(): boolean {
    return this.trial !== undefined && this.trial.crashes === undefined;
  }

  /** The delivery may be what killed the last process that held it. */
  watch(delivery: Delivery): void {
    if (this.isRefused) return;
    const trial = (this.trial ??= this.begin());
    trial.undecided++;
    void delivery.whenDecided().then(() => (--trial.undecided === 0 ? this.end(trial) : undefined));
  }

  after(next: (crashes: Crashes) => void): void {
    if (this.isCounting) this.trial?.waiting.push(next);
    else next(this.trial?.crashes ?? 'refused');
  }

  /** The cause of the crashes was found, so they must not be held against other messages. */
  async clear(): Promise<void> {
    if (this.isRefused) return;
    const channel = await this.host.deps.connection.openChannel('plain');
    await channel.deleteQueue(crashTallyQueue(this.host.plan.queue).name, {}).finally(() => channel.close());
  }

  private begin(): Trial {
    const token = this.takeToken().catch((error: unknown) => {
      this.isRefused ||= hasCode(error, 'ACCESS_REFUSED');
      return undefined;
    });
    const trial: Trial = { undecided: 0, waiting: [], token };
    // Handling the messages uncounted is better than keeping them waiting.
    void this.host.deps.clock
      .within(token, 2 * QUICK_COPY_MS, () => undefined)
      .then((taken) => {
        // The crash that caused the first redelivery left no token.
        const crashes = (trial.crashes = this.isRefused ? 'refused' : (taken?.earlier ?? 0) + 1);
        for (const next of trial.waiting.splice(0)) next(crashes);
      });
    return trial;
  }

  private end(trial: Trial): void {
    this.trial = undefined;
    void trial.token.then(async (token) => {
      if (!token) return;
      const { channel, tag } = token;
      channel.ack(tag, false);
      const { name } = crashTallyQueue(this.host.plan.queue);
      // Another instance may hold a token meanwhile, and then one crash goes uncounted.
      if (token.earlier === 0) await channel.deleteQueue(name, {}).catch(ignore);
      await channel.close();
    });
  }

  private async takeToken(): Promise<Token | undefined> {
    const { connection, topology, copies } = this.host.deps;
    const spec = crashTallyQueue(this.host.plan.queue);
    const { exchange, routingKey, needs } = routeInto(spec.name, this.host.plan.origin);
    const channel = await connection.openChannel('plain');
    let token: Token | undefined;
    try {
      const { messageCount: earlier } = await channel.declareQueue(spec);
      // A binding goes with its queue.
      topology.forget(needs.filter(({ kind }) => kind === 'binding'));
      const properties = { deliveryMode: 2 };
      const message = { exchange, routingKey, body: Buffer.alloc(0), properties, mandatory: true };
      await new Promise<void>((resolve, reject) => {
        const done = (error?: Error): void => (error ? reject(error) : resolve());
        copies.submit({ message, needs, timeoutMs: QUICK_COPY_MS, done });
      });
      const taken = await channel.get(spec.name);
      return (token = taken && { channel, tag: taken.deliveryTag, earlier });
    } finally {
      if (!token) await channel.close();
    }
  }
}
