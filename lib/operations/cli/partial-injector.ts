import type { ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import { errorText } from '../../primitives/logging/text.js';
import { CommandError } from './exit.js';

/** Constructs some providers of an app in preview mode, with what they depend on. It calls no hook. */
export class PartialInjector {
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
