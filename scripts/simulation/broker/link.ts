import type { ConnectRequest } from '../../../lib/broker/port.js';
import { ignore, RabbitError } from '../../../lib/primitives/errors.js';
import type { MemoryChannel } from '../../../lib/testing/memory/memory-channel.js';
import type { Instance } from '../instance.js';
import type { ClientChannel } from './client-channel.js';
import type { Network } from './network.js';
import { Pipe } from './pipe.js';

export const connectionLost = (why: string): RabbitError =>
  new RabbitError('CONNECTION_LOST', `The connection to the broker was lost: ${why}`);

/** One socket between an instance and the broker. Each end learns of the other's close only through it. */
export class Link {
  readonly up: Pipe;
  readonly down: Pipe;
  /** The broker's ends of the channels. The link also stands for the connection, as the owner of exclusive queues. */
  readonly channels = new Set<MemoryChannel>();
  readonly clientChannels = new Set<ClientChannel>();
  isOpenAtClient: boolean = true;
  isOpenAtBroker: boolean = true;
  /** The client's connection sets these. */
  onLost: (error: RabbitError) => void = ignore;
  onAlarm: (isOn: boolean) => void = ignore;
  private unblock: (() => void) | undefined;

  constructor(
    readonly network: Network,
    readonly instance: Instance,
    readonly name: string,
    readonly request: ConnectRequest,
  ) {
    const { scheduler, latencyMs } = network;
    this.up = new Pipe(scheduler, latencyMs, (read) => read());
    this.down = new Pipe(scheduler, latencyMs, (read) => instance.loop.enter(read));
  }

  get isSound(): boolean {
    return this.up.isFlowing && this.down.isFlowing;
  }

  /** As from a proxy or a firewall: what is on its way is lost, and both ends are told. */
  reset(): void {
    this.up.cut(() => this.closeAtBroker('reset'));
    this.down.cut(() => this.closeAtClient('read ECONNRESET'));
  }

  /** Nothing arrives until the returned function is called. An end that misses its heartbeats closes. */
  stall(direction: 'up' | 'down' | 'both'): () => void {
    const ends: (() => void)[] = [];
    if (direction !== 'down') ends.push(this.up.hold(), this.muteClient());
    if (direction !== 'up') {
      const timer = this.instance.appClock.after(this.silenceMs(), () =>
        this.closeAtClient('Heartbeat timeout'),
      );
      ends.push(this.down.hold(), () => timer.cancel());
    }
    return () => ends.forEach((end) => end());
  }

  /** The client sends no heartbeats until the returned function is called. */
  muteClient(): () => void {
    const timer = this.network.scheduler.after(this.silenceMs(), () =>
      this.closeAtBroker('missed heartbeats'),
    );
    return () => timer.cancel();
  }

  closeAtClient(why: string): void {
    if (!this.isOpenAtClient) return;
    this.isOpenAtClient = false;
    this.down.cut();
    this.up.end(() => this.closeAtBroker('closed by the client'));
    this.network.forgetIfClosed(this);
    if (this.instance.isAlive) this.onLost(connectionLost(why));
  }

  closeAtBroker(why: string): void {
    if (!this.isOpenAtBroker) return;
    const { host, trace } = this.network;
    this.isOpenAtBroker = false;
    this.up.cut();
    this.down.end(() => this.closeAtClient(why));
    this.network.forgetIfClosed(this);
    trace.note('broker', `ends ${this.name}: ${why}`);
    // The frames that were read before are still in the broker's queue of tasks.
    host.context.taskQueue.post(() => {
      for (const channel of this.channels) channel.end(connectionLost(why));
      host.forget(this);
    });
  }

  /** During an alarm the broker stops reading a connection at its first publish. */
  admitsPublish(): boolean {
    if (!this.network.hasAlarm) return true;
    this.unblock = this.up.hold();
    this.down.send(() => this.onAlarm(true));
    return false;
  }

  endAlarm(): void {
    if (!this.unblock) return;
    this.down.send(() => this.onAlarm(false));
    this.unblock();
    this.unblock = undefined;
  }

  private silenceMs(): number {
    return this.request.heartbeatSeconds * 1000 * (2 + this.network.random.next());
  }
}
