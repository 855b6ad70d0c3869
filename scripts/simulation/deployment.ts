import { errorText, isTransient } from '../../lib/primitives/errors.js';
import type { RabbitModuleOptions } from '../../lib/runtime/settings.js';
import { watchAfterlife, watchShutdown } from './checks/shutdown.js';
import { Instance } from './instance.js';
import type { Random } from './time/random.js';
import type { Fault, Workload } from './workload.js';
import type { World } from './world.js';

/** Keeps one to four instances running, as an orchestrator would. */
export class Deployment {
  private readonly options: RabbitModuleOptions;
  /** The newest process in each place. */
  private readonly places = new Map<string, Instance>();
  private readonly size: number;
  private isEnding: boolean = false;

  constructor(
    private readonly world: World,
    private readonly random: Random,
    private readonly workloads: readonly Workload[],
  ) {
    this.size = random.pick([1, 1, 2, 2, 2, 3, 4]);
    this.options = moduleOptions(random);
    world.trace.note('setup', `${this.size} instances with ${JSON.stringify(this.options)}`);
  }

  /** Whether each place has a running instance, and no other process is left. */
  get isSettled(): boolean {
    const alive = this.world.instances.filter(({ isAlive }) => isAlive);
    return alive.length === this.size && alive.every(({ state }) => state === 'running');
  }

  get faults(): Fault[] {
    const { world } = this;
    const onInstance = (
      name: string,
      strike: (instance: Instance, random: Random) => ReturnType<Fault['strike']>,
    ): Fault => ({
      name,
      strike: (random) => {
        const instance = random.pick(world.instances.filter(({ isAlive }) => isAlive));
        return instance && strike(instance, random);
      },
    });
    return [
      onInstance('crash', (instance) => {
        instance.exit('crashed');
        return { what: instance.name };
      }),
      onInstance('power loss', (instance) => {
        for (const link of world.network.linksOf(instance)) link.stall('both');
        instance.exit('crashed');
        return { what: instance.name };
      }),
      onInstance('freeze', (instance) => {
        const ends = [
          instance.loop.freeze(),
          ...world.network.linksOf(instance).map((link) => link.muteClient()),
        ];
        return { what: instance.name, heal: () => ends.forEach((end) => end()) };
      }),
      onInstance('restart', (instance) => {
        if (instance.state !== 'running') return undefined;
        instance.loop.enter(() => void this.stop(instance));
        return { what: instance.name };
      }),
      // A probe that follows the broker causes this, which two separate faults seldom would.
      onInstance('restart in an outage', (instance, random) => {
        const heal = world.network.beginOutage();
        instance.appClock.after(random.duration(1, 3000), () => {
          if (instance.state === 'running' && !world.isCalm) void this.stop(instance);
        });
        return { what: instance.name, heal, forMs: random.duration(1000, 30_000) };
      }),
      onInstance('rolling deploy', (instance, random) => {
        if (instance.state !== 'running' || !this.isNewest(instance)) return undefined;
        this.launch(instance.name[0]!);
        const heal = (): void => instance.loop.enter(() => void this.stop(instance));
        return { what: instance.name, heal, forMs: random.duration(1, 5000) };
      }),
    ];
  }

  start(): void {
    for (const place of 'abcd'.slice(0, this.size))
      this.world.scheduler.after(this.random.pick([0, 0, 3, 200]), () => this.launch(place));
  }

  async end(): Promise<void> {
    this.isEnding = true;
    await Promise.all(this.world.running.map((instance) => this.stop(instance)));
  }

  private launch(place: string): void {
    const { world } = this;
    const number = world.instances.filter(({ name }) => name.startsWith(place)).length + 1;
    const instance = new Instance(world, `${place}${number}`, this.options);
    world.instances.push(instance);
    this.places.set(place, instance);
    instance.onExit(() => {
      if (this.isNewest(instance) && !this.isEnding)
        world.scheduler.after(this.random.duration(20, 8000), () => this.launch(place));
    });
    const handlers = this.workloads.flatMap((workload) => workload.setUp?.(instance) ?? []);
    instance.boot(handlers).catch((error: unknown) => {
      instance.note(`fails to boot: ${errorText(error)}`);
      if (world.struck.size === 0 && !isTransient(error))
        world.fail(
          'no crash',
          `${instance.name} failed to boot without a fault: ${errorText(error)}`,
          instance.name,
        );
      return this.stop(instance);
    });
  }

  private async stop(instance: Instance): Promise<void> {
    if (!instance.isAlive || instance.state === 'stopping') return;
    if (instance.state === 'running' && !this.world.isCalm)
      for (const workload of this.workloads) workload.stopping?.(instance);
    instance.state = 'stopping';
    instance.note('shuts down');
    await watchShutdown(this.world, instance, instance.runtime.close());
    if (this.isEnding && this.random.chance(0.3)) await watchAfterlife(this.world, instance);
    instance.exit('stopped');
  }

  private isNewest(instance: Instance): boolean {
    return this.places.get(instance.name[0]!) === instance;
  }
}

function moduleOptions(random: Random): RabbitModuleOptions {
  return {
    url: 'amqp://simulated',
    serviceName: 'app',
    startup: random.pick(['wait', 'wait', 'background']),
    heartbeatSeconds: random.pick([2, 5, 15]),
    connectTimeoutMs: random.pick([2000, 10_000]),
    shutdownTimeoutMs: random.pick([0, 500, 5000, 20_000]),
    publisher: {
      channels: random.pick([1, 4]),
      timeoutMs: random.pick([1000, 8000, 30_000]),
      sendAttempts: random.pick([1, 3]),
      maxBuffered: random.pick([8, 100_000, 100_000]),
    },
  };
}
