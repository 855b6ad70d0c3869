import {
  type CanActivate,
  type ExceptionFilter,
  type NestInterceptor,
  type PipeTransform,
  type Type,
} from '@nestjs/common';
import {
  EXCEPTION_FILTERS_METADATA,
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
  PIPES_METADATA,
} from '@nestjs/common/constants.js';
import { ApplicationConfig } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import type { Module } from '@nestjs/core/injector/module.js';
import { errorText } from '../primitives/logging/text.js';
import { moduleRefOf, needsScope, type Source, sourceOf } from './message-scope.js';
import type { MethodMetadata, Parameter } from './method-metadata.js';
import { roleOf } from './parameter-decorators.js';

interface PipedParameter extends Omit<Parameter, 'pipes'> {
  readonly pipes: readonly Source<PipeTransform>[];
}

/** Each list is in the order in which it runs. */
export interface Enhancers {
  readonly guards: readonly Source<CanActivate>[];
  readonly interceptors: readonly Source<NestInterceptor>[];
  readonly filters: readonly Source<ExceptionFilter>[];
  readonly parameters: readonly PipedParameter[];
}

/**
 * Finds the enhancers of a handler. Nest's `ExternalContextCreator` is of no use here: it always adds the
 * global ones, reduces a stream to its last value, and silently leaves out a guard that it cannot find.
 */
export class EnhancerFinder {
  private readonly created = new Map<Module, Map<Type, Promise<unknown>>>();
  private readonly checks: Promise<string | undefined>[] = [];

  /** Gives `undefined` when the method can be called as it is. */
  find(method: MethodMetadata, module: Module, label: string, withGlobal: boolean): Enhancers | undefined {
    const config = withGlobal ? moduleRefOf(module).get(ApplicationConfig) : undefined;
    const own = <T>(stated: readonly unknown[]): Source<T>[] =>
      stated.map((enhancer) => this.own(enhancer, module, label) as Source<T>);
    const all = <T>(key: string, global: T[] = [], scoped: InstanceWrapper[] = []): Source<T>[] => [
      ...global.map((instance) => () => instance),
      ...scoped.map((wrapper) => sourceOf<T>(wrapper, wrapper.host as Module)),
      ...own<T>([method.type, method.handler].flatMap((target) => Reflect.getMetadata(key, target) ?? [])),
    ];
    const guards = all(GUARDS_METADATA, config?.getGlobalGuards(), config?.getGlobalRequestGuards());
    const pipes = all(PIPES_METADATA, config?.getGlobalPipes(), config?.getGlobalRequestPipes());
    const interceptors = all(
      INTERCEPTORS_METADATA,
      config?.getGlobalInterceptors(),
      config?.getGlobalRequestInterceptors(),
    );
    const filters = all(
      EXCEPTION_FILTERS_METADATA,
      config?.getGlobalFilters(),
      config?.getGlobalRequestFilters(),
    ).reverse();
    const isPlain = [guards, pipes, interceptors, filters].every(({ length }) => length === 0);
    if (isPlain && !method.hasDecoratedParameters) return undefined;
    const parameters = method.parameters.map((parameter) => ({
      ...parameter,
      pipes: roleOf(parameter.extract) === 'ctx' ? [] : [...pipes, ...own<PipeTransform>(parameter.pipes)],
    }));
    return { guards, interceptors, filters, parameters };
  }

  /** The enhancers that could not be created. */
  async problems(): Promise<string[]> {
    return (await Promise.all(this.checks)).filter((problem) => problem !== undefined);
  }

  private own(enhancer: unknown, module: Module, label: string): Source<unknown> {
    if (typeof enhancer !== 'function') return () => enhancer;
    const wrapper = module.injectables.get(enhancer) ?? module.providers.get(enhancer);
    return wrapper ? sourceOf(wrapper, module) : this.unregistered(enhancer as Type, module, label);
  }

  /** Nest registers no enhancer for a provider that comes from a factory or is a value. */
  private unregistered(type: Type, module: Module, label: string): Source<unknown> {
    const moduleRef = moduleRefOf(module);
    if (needsScope(type, moduleRef)) return (scope) => moduleRef.create(type, scope.contextId(moduleRef));
    const created = this.created.get(module) ?? new Map<Type, Promise<unknown>>();
    const instance = created.get(type) ?? moduleRef.create(type);
    this.created.set(module, created.set(type, instance));
    const remedy = `make what it injects available in ${module.name}`;
    this.checks.push(
      instance.then(
        () => undefined,
        (error: unknown) =>
          `${label}: ${type.name} cannot be created (${errorText(error).split('\n', 1)[0]}); ${remedy}`,
      ),
    );
    return () => instance;
  }
}
