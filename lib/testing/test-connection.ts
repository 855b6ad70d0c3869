import type { Declaration } from '../broker/topology/declaration.js';
import type { Invoke } from '../consuming/handlers/handler-wrappers.js';
import { RabbitError } from '../primitives/errors.js';
import type { Environment } from '../runtime/assembly.js';
import type { ExtensionHost } from '../runtime/extension.js';
import type { Activity } from './activity.js';
import { Dialect } from './dialect.js';
import type { VirtualHost } from './memory/virtual-host.js';
import { Recorder } from './recorder.js';
import { Stubs } from './stubs.js';

/** All that the kit has for one named connection, across the apps that use that name. */
export class TestConnection {
  readonly recorder = new Recorder(() => this.dialect);
  private readonly apps = new Set<ExtensionHost>();
  private latest: { readonly runtime: ExtensionHost; readonly dialect: Dialect } | undefined;
  private readonly wanted: [destination: unknown, invoke: Invoke][] = [];
  private stubs: Stubs | undefined;

  constructor(
    private readonly name: string,
    readonly host: VirtualHost,
    private readonly activity: Activity,
    private readonly environment: Environment,
  ) {}

  get dialect(): Dialect {
    if (this.latest) return this.latest.dialect;
    const remedy =
      "import RabbitTestingModule beside RabbitModule.forRoot, and name a forRoot's connection with on()";
    throw new RabbitError('CONFIG', `No app has the connection "${this.name}" on this TestBroker; ${remedy}`);
  }

  join(runtime: ExtensionHost): void {
    this.latest = { runtime, dialect: new Dialect(runtime) };
    this.activity.watch(runtime);
    runtime.extend({ instrumentation: this.recorder });
    runtime.monitor.notices$.subscribe({
      next: (notice) => this.recorder.noticed(notice),
      // After a failed boot, Nest calls no shutdown hook.
      complete: () => void this.leave(runtime),
    });
    if (this.apps.add(runtime).size > 1) return;
    for (const stub of this.wanted) this.serve(runtime, ...stub).catch(() => undefined);
  }

  /** Stubs run while an app does. */
  async leave(runtime: ExtensionHost): Promise<void> {
    if (!this.apps.delete(runtime) || this.apps.size > 0) return;
    const { stubs } = this;
    this.stubs = undefined;
    await stubs?.runtime.close();
  }

  stub(destination: unknown, invoke: Invoke): Promise<void> {
    const served =
      this.latest && this.apps.size > 0 ? this.serve(this.latest.runtime, destination, invoke) : undefined;
    this.wanted.push([destination, invoke]);
    return served ?? Promise.resolve();
  }

  declare(declarations: readonly Declaration[]): void {
    const { host } = this;
    for (const declaration of declarations) {
      if (declaration.kind === 'queue') host.declareQueue(declaration.spec, this);
      else if (declaration.kind === 'exchange') host.exchanges.declare(declaration.spec);
    }
    for (const { kind, spec } of declarations) if (kind === 'binding') host.bind(spec, this);
  }

  private serve(app: ExtensionHost, destination: unknown, invoke: Invoke): Promise<void> {
    if (!this.stubs) this.activity.watch((this.stubs = new Stubs(app, this.environment)).runtime);
    const { plan, consumer } = this.stubs.put(destination, invoke);
    // At once, so that a call that comes before the stub has connected waits for it.
    this.declare(plan.declarations.filter((declaration) => !this.exists(declaration)));
    return this.stubs.start(consumer);
  }

  private exists({ kind, spec }: Declaration): boolean {
    return kind === 'queue'
      ? this.host.queues.has(spec.name)
      : kind === 'exchange' && this.host.exchanges.has(spec.name);
  }
}
