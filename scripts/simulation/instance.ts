import { AsyncLocalStorage } from 'node:async_hooks';
import type { CurrentMessage } from '../../lib/messages/ids.js';
import type { LogSink } from '../../lib/primitives/logging/log.js';
import type { DiscoveredHandler } from '../../lib/runtime/handler-plan.js';
import { Runtime } from '../../lib/runtime/runtime.js';
import type { RabbitModuleOptions } from '../../lib/runtime/settings.js';
import { EventLoop, ProcessClock } from './time/virtual-clock.js';
import type { World } from './world.js';

/** All instances share one, since every promise pays for each storage that is enabled. */
export const currentMessage: CurrentMessage = new AsyncLocalStorage();

/** One process of the app: the real `Runtime`, without Nest. A restart makes a new instance. */
export class Instance {
  state: 'starting' | 'running' | 'stopping' | 'stopped' | 'crashed' = 'starting';
  readonly loop: EventLoop;
  /** The library's clock. No timer may be left on it after a shutdown. */
  readonly clock: ProcessClock;
  /** The clock of the app's own code, such as handlers and drivers. It freezes and dies with the process too. */
  readonly appClock: ProcessClock;
  readonly runtime: Runtime;
  private readonly exitListeners: (() => void)[] = [];

  /** `name` is a letter for the place in the deployment, and a number that counts the processes in that place. */
  constructor(
    private readonly world: World,
    readonly name: string,
    options: RabbitModuleOptions,
  ) {
    const { scheduler, random, network } = world;
    this.loop = new EventLoop(scheduler);
    this.clock = new ProcessClock(scheduler, random.fork(name), this.loop);
    this.appClock = new ProcessClock(scheduler, random.fork(`${name} app`), this.loop);
    const sink: LogSink = {
      log: (line) => this.note(`log: ${line}`),
      warn: (line) => this.note(`warn: ${withoutOrigin(line)}`),
      error: (line) => this.note(`error: ${withoutOrigin(line)}`),
    };
    const environment = { clock: this.clock, transport: network.transportOf(this) };
    this.runtime = new Runtime('default', options, currentMessage, sink, environment);
  }

  /** Promises that were pending in the step of a crash still run. Whatever they do then must not count. */
  get isAlive(): boolean {
    return this.loop.isAlive;
  }

  note(text: string): void {
    if (this.isAlive) this.world.trace.note(this.name, text);
  }

  /** `listener` is called when the process has crashed or exited, as a server sees its sockets close. */
  onExit(listener: () => void): void {
    this.exitListeners.push(listener);
  }

  async boot(handlers: readonly DiscoveredHandler[]): Promise<void> {
    const { runtime } = this;
    runtime.plan(handlers, []);
    if (runtime.problems.length > 0) return this.world.fail('no crash', runtime.problems.join('; '));
    await runtime.connect();
    await runtime.startConsuming();
    if (this.state !== 'starting') return;
    this.state = 'running';
    this.note('runs');
  }

  exit(state: 'stopped' | 'crashed'): void {
    if (!this.isAlive) return;
    this.note(state === 'stopped' ? 'exits' : 'dies');
    this.state = state;
    this.loop.kill();
    for (const listener of this.exitListeners) listener();
  }
}

/** Where an error was thrown depends on the build and on `Error.stackTraceLimit`, and a trace may not. */
function withoutOrigin(line: string): string {
  return line.replace(/ Thrown: .*/, '');
}
