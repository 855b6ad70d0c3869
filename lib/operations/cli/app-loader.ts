import { existsSync } from 'node:fs';
import { LIMIT_PLANNING } from '../../persistence/limits/definition.js';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { DynamicModule, Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import { handlerClassNames } from '../../nest/handler-decorators.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { NEST_LISTENER, type NestCore, RUNTIME } from '../../nest/rabbit-module.js';
import { RABBIT_ENVIRONMENT, RABBIT_HOST } from '../../nest/tokens.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, RabbitError } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import type { Environment } from '../../runtime/assembly.js';
import { replaceAddress } from '../../runtime/settings.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';

export interface LoadOptions {
  export?: string;
  runFactories?: boolean;
}

/** The app's own address is never needed, so it may be unset or wrong. */
const OFFLINE: Omit<Environment, 'clock'> = {
  transport: { connect: () => Promise.reject(new RabbitError('CLOSED', 'The app is only being read')) },
  adapt: (options) => replaceAddress(options, { startup: 'disabled' }),
};

class WarrenModule {}

/**
 * Plans an app without starting it. Nest's preview mode finds its providers and constructs none; then only
 * those that the module's options depend on are constructed. The host may come from the package's other build.
 */
export async function planApp(cli: Invocation, file: string, options: LoadOptions): Promise<RabbitHost> {
  const path = locate(file);
  const { clock } = cli.shell;
  const trap = new BootTrap(clock);
  trap.set(await nestOf(path));
  const root: DynamicModule = {
    module: WarrenModule,
    global: true,
    imports: [await findRootModule(path, file, options.export, trap)],
    providers: [{ provide: RABBIT_ENVIRONMENT, useValue: { ...OFFLINE, clock } }],
    exports: [RABBIT_ENVIRONMENT],
  };
  const { createContext, ModulesContainer } = trap.nest as TrappedNest;
  const settings = { preview: true, logger: false, abortOnError: false } as const;
  const modules = (await createContext(root, settings)).get(ModulesContainer);
  const injector = new PartialInjector(modules);
  const hostProvider = injector.providers.find(({ token }) => token === RABBIT_HOST);
  if (!hostProvider) throw new CommandError(`${file} imports no RabbitModule`);
  const wanted = injector.providers.filter(
    (provider) =>
      provider === hostProvider ||
      isRootOrFeature(provider.token) ||
      (options.runFactories === true && provider.isFactory),
  );
  await injector.construct(wanted);
  const host = hostProvider.instance as RabbitHost;
  // The outbox needs the app's database, so it is not constructed. Planning only needs to know that it is there.
  if (injector.providers.some((provider) => /^_?RabbitOutboxModule\d*$/.test(provider.host?.name ?? '')))
    host.eachRuntime((runtime) =>
      runtime.extend({
        inbox: () => ({ wrapper: (next) => next }),
        stages: [{ ...LIMIT_PLANNING, for: () => undefined }],
      }),
    );
  host.plan();
  if (!options.runFactories) warnOfFactories(cli, injector, host);
  return host;
}

/** The providers of `forRoot` and `forFeature`. A bundler renames classes, but not symbols. */
function isRootOrFeature(token: unknown): boolean {
  return token === RUNTIME || (typeof token === 'symbol' && token.description === 'RabbitFeature');
}

/** A factory that was not run shows by its source that it makes a class with handlers. */
function warnOfFactories(cli: Invocation, { providers }: PartialInjector, host: RabbitHost): void {
  const handlers = [...host.runtimes.values()].flatMap(({ planned }) =>
    planned.queues.flatMap((plan) => plan.handlers),
  );
  const words = new Set(
    providers.flatMap(({ isFactory, metatype }) => (isFactory ? String(metatype).split(/[^\w$]+/) : [])),
  );
  for (const name of handlerClassNames()) {
    if (words.has(name) && !handlers.some(({ label }) => label.startsWith(`${name}.`)))
      cli.note(`The handlers of ${name} are left out, since a factory makes it; add --run-factories.`);
  }
}

function locate(file: string): string {
  const path = [resolve(file), resolve(`${file}.js`)].find((candidate) => existsSync(candidate));
  if (path) return path;
  throw new UsageError(`there is no file ${file}; build the app, and name its compiled root module`);
}

async function load(path: string): Promise<Record<string, unknown>> {
  try {
    const loaded = (await import(pathToFileURL(path).href)) as Record<string, unknown>;
    // A CommonJS module's exports are its default one.
    return { ...loaded, ...(isObject(loaded.default) && !('module' in loaded.default) && loaded.default) };
  } catch (error) {
    const hint = /\.[cm]?ts$/.test(path) ? '; name the compiled file, such as dist/app.module.js' : '';
    throw new CommandError(`cannot load ${path}: ${errorText(error)}${hint}`);
  }
}

function isModule(value: unknown): boolean {
  return typeof value === 'function'
    ? ['imports', 'providers', 'controllers'].some((key) => Reflect.hasMetadata(key, value))
    : isObject(value) && typeof value.module === 'function';
}

/** The module that the file tries to start, or else one that it exports. */
async function findRootModule(
  path: string,
  file: string,
  wanted: string | undefined,
  trap: BootTrap,
): Promise<Type> {
  // A file that awaits its own start at the top level never finishes loading.
  const loading = load(path);
  await Promise.race([loading, trap.sprung]);
  if (trap.rootModule && wanted === undefined) return trap.rootModule as Type;
  const loadedInTime = trap.sprung.then(() => trap.clock.within(loading, 1000, () => ({})));
  const exported: Record<string, unknown> = await Promise.race([loading, loadedInTime]);
  const names = Object.entries(exported).flatMap(([name, value]) => (isModule(value) ? name : []));
  if (names.length === 0) await trap.settled();
  if (names.length === 0 && trap.rootModule) return trap.rootModule as Type;

  const isOnly = new Set(names.map((name) => exported[name])).size === 1;
  const name = wanted ?? (isOnly ? names[0] : names.find((candidate) => candidate === 'AppModule'));
  if (name !== undefined && names.includes(name)) return exported[name] as Type;
  const problem =
    names.length === 0
      ? 'exports no Nest module and starts no app; name the file of the root module, such as dist/app.module.js'
      : `exports the modules ${names.join(', ')}; choose one with --export`;
  throw new UsageError(`${file} ${problem}`);
}

/** The app's own copy, since Nest knows its providers by their classes. */
async function nestOf(path: string): Promise<typeof import('@nestjs/core')> {
  let specifier = '@nestjs/core';
  try {
    specifier = pathToFileURL(createRequire(path).resolve(specifier)).href;
  } catch {
    // Then ours is the only one.
  }
  return (await import(specifier)) as typeof import('@nestjs/core');
}

const BOOT_METHODS = ['create', 'createApplicationContext', 'createMicroservice'] as const;
/** How long a file that exports no module gets to reach `NestFactory`, as after reading its configuration. */
const BOOT_PATIENCE_MS = 5000;

type CreateContext = NestCore['NestFactory']['createApplicationContext'];

/** A copy of Nest, with the method that the trap has replaced. */
interface TrappedNest {
  readonly createContext: CreateContext;
  readonly ModulesContainer: NestCore['ModulesContainer'];
}

/**
 * Keeps a file such as `main.js` from starting its app. `NestFactory` gives up the root module instead, and
 * never returns, so that nothing after it runs either.
 */
class BootTrap {
  /** The module that the file tried to start. */
  rootModule: unknown;
  /** The copy of Nest that the app's own `RabbitModule` uses, which in a bundle is not the installed one. */
  nest: TrappedNest | undefined;
  readonly sprung: Promise<void>;
  private spring!: () => void;
  private readonly copies = new Map<object, TrappedNest>();

  constructor(readonly clock: Clock) {
    this.sprung = new Promise((resolve) => (this.spring = resolve));
    Object.assign(globalThis, { [NEST_LISTENER]: (nest: NestCore) => this.set(nest) });
  }

  set({ NestFactory, ModulesContainer }: NestCore): void {
    this.nest = this.copies.get(NestFactory) ?? {
      createContext: NestFactory.createApplicationContext.bind(NestFactory),
      ModulesContainer,
    };
    this.copies.set(NestFactory, this.nest);
    for (const method of BOOT_METHODS) {
      NestFactory[method] = (module: unknown): Promise<never> => {
        this.rootModule ??= module;
        this.spring();
        return new Promise(() => {});
      };
    }
  }

  /** Resolves when the file has tried to start an app, has nothing left to do, or has had its time. */
  settled(): Promise<void> {
    return new Promise((resolve) => {
      void this.sprung.then(resolve);
      process.once('beforeExit', () => resolve());
      this.clock.after(BOOT_PATIENCE_MS, resolve).unref();
    });
  }
}

/** Constructs some providers of an app in preview mode, with what they depend on. No hook is called. */
class PartialInjector {
  readonly providers: readonly InstanceWrapper[];
  private readonly started = new Set<InstanceWrapper>();

  constructor(modules: ModulesContainer) {
    // Nest lists a module's class among its providers, and its constructor is the app's own code.
    this.providers = [...modules.values()].flatMap((module) =>
      [...module.providers.values()].filter(({ token }) => token !== module.metatype),
    );
    for (const provider of this.providers) {
      // What a factory gives is unknown until it runs, but the class that it is provided as may have handlers.
      if (provider.isFactory && !provider.isAlias && typeof provider.token === 'function')
        provider.instance ??= Object.create(provider.token.prototype as object | null) as unknown;
    }
  }

  async construct(wanted: readonly InstanceWrapper[]): Promise<void> {
    const needed = new Set(wanted);
    for (const provider of needed) for (const other of dependenciesOf(provider)) if (other) needed.add(other);
    // @nestjs/config fills its service from providers on which nothing depends.
    const configuration = [...needed].some(isConfiguration) ? this.providers.filter(isConfiguration) : [];
    for (const provider of [...configuration, ...wanted]) await this.instanceOf(provider);
  }

  /** In a circle of dependencies, the one that is under way gives its empty instance, as it does in Nest. */
  private async instanceOf(provider: InstanceWrapper): Promise<void> {
    const { metatype, host } = provider;
    const isMadeByNest = host?.initOnPreview === true || /^_?ModuleRef\d*$/.test(String(provider.name));
    if (this.started.has(provider) || !metatype || isMadeByNest) return;
    this.started.add(provider);
    for (const other of dependenciesOf(provider)) if (other) await this.instanceOf(other);
    const values = Array.from(provider.getCtorMetadata() ?? [], (other) => other?.instance as unknown);
    try {
      if (provider.isFactory) {
        provider.instance = await (metatype as (...values: unknown[]) => unknown)(...values);
        return;
      }
      const instance = Reflect.construct(metatype, values) as Record<string | symbol, unknown>;
      for (const { key, wrapper } of provider.getPropertiesMetadata() ?? []) instance[key] = wrapper.instance;
      provider.instance = provider.forwardRef
        ? Object.assign(provider.instance as object, instance)
        : instance;
    } catch (error) {
      throw new CommandError(`the app's provider ${String(provider.name)} failed: ${errorText(error)}`);
    }
  }
}

/** An optional dependency that is missing leaves a gap in the list. */
function dependenciesOf(provider: InstanceWrapper): (InstanceWrapper | undefined)[] {
  const properties = provider.getPropertiesMetadata() ?? [];
  return [...(provider.getCtorMetadata() ?? []), ...properties.map(({ wrapper }) => wrapper)];
}

/** A bundler may add an underscore or a number to the name of a class. */
function isConfiguration({ host }: InstanceWrapper): boolean {
  return /^_?Config(Host)?Module\d*$/.test(host?.name ?? '');
}
