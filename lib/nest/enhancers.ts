import {
  type ArgumentMetadata,
  type CanActivate,
  type ExceptionFilter,
  type ForwardReference,
  type NestInterceptor,
  type PipeTransform,
  Scope,
  type ScopeOptions,
  type Type,
} from '@nestjs/common';
import {
  EXCEPTION_FILTERS_METADATA,
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
  PARAMTYPES_METADATA,
  PIPES_METADATA,
  PROPERTY_DEPS_METADATA,
  ROUTE_ARGS_METADATA,
  SCOPE_OPTIONS_METADATA,
  SELF_DECLARED_DEPS_METADATA,
} from '@nestjs/common/constants.js';
import { ApplicationConfig, type ContextId, ContextIdFactory, ModuleRef } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import type { Module } from '@nestjs/core/injector/module.js';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';
import { errorText } from '../primitives/errors.js';
import { type ParameterFactory, readContext, readPayload, ROLE } from './execution-context.js';
import type { HandlerMark } from './handler-decorators.js';

/** Each list is in the order in which it runs. */
export interface Enhancers {
  readonly guards: readonly Source<CanActivate>[];
  readonly interceptors: readonly Source<NestInterceptor>[];
  readonly filters: readonly Source<ExceptionFilter>[];
  readonly parameters: readonly Parameter<Source<PipeTransform>>[];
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
      pipes: parameter.extract[ROLE] === 'ctx' ? [] : [...pipes, ...own<PipeTransform>(parameter.pipes)],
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

/** What Nest records for a decorated parameter. Only those from `createParamDecorator` have a factory. */
interface RecordedParameter {
  readonly index: number;
  readonly factory?: ParameterFactory;
  readonly data?: unknown;
  readonly pipes?: readonly unknown[];
  readonly schema?: unknown;
}

/** As stated, a `Pipe` is a class or an instance. */
interface Parameter<Pipe = unknown> {
  readonly index: number;
  readonly extract: ParameterFactory;
  readonly metadata: ArgumentMetadata;
  readonly pipes: readonly Pipe[];
}

/** What the decorators of Nest say about a handler's method. */
export interface MethodMetadata {
  readonly type: Type;
  /** Carries the method's metadata, for `Reflector`. */
  readonly handler: Function;
  readonly parameters: readonly Parameter[];
  readonly hasDecoratedParameters: boolean;
  readonly payloadType: unknown;
}

export function readMethod(
  instance: object,
  mark: HandlerMark,
  problem: (text: string) => void,
): MethodMetadata {
  const type = instance.constructor as Type;
  const types = Reflect.getMetadata('design:paramtypes', instance, mark.method) as Type[] | undefined;
  const stated = Reflect.getMetadata(ROUTE_ARGS_METADATA, type, mark.method) as object | undefined;
  const recorded = Object.values(stated ?? {}) as RecordedParameter[];
  // The first two keep their meaning unless they are decorated, and a subclass's decorator comes last.
  const byIndex = new Map<number, RecordedParameter>([
    [0, { index: 0, factory: readPayload }],
    [1, { index: 1, factory: readContext }],
    ...recorded.map((parameter) => [parameter.index, parameter] as const),
  ]);
  const parameters = [...byIndex.values()].flatMap(({ index, factory, data, pipes = [], schema }) => {
    if (!factory) {
      const remedy = 'use @MessagePayload(), @MessageCtx() or @MessageHeader()';
      problem(`parameter ${index + 1} has the decorator of another transport; ${remedy}`);
      return [];
    }
    // Nest's validating pipes pass over a parameter whose type is 'custom'.
    const kind = factory[ROLE] === 'payload' ? 'body' : 'custom';
    const metadata = { type: kind, metatype: types?.[index], data, schema } as ArgumentMetadata;
    return [{ index, extract: factory, metadata, pipes: pipes.filter(Boolean) }];
  });
  const whole = parameters.findLast(({ metadata }) => metadata.type === 'body' && !metadata.data);
  return {
    type,
    handler: carrierOf(instance, mark),
    parameters,
    hasDecoratedParameters: recorded.length > 0,
    payloadType: whole?.metadata.metatype,
  };
}

const ENHANCER_KEYS: readonly unknown[] = [
  GUARDS_METADATA,
  PIPES_METADATA,
  INTERCEPTORS_METADATA,
  EXCEPTION_FILTERS_METADATA,
];

/**
 * Nest keeps a method's guards and roles on its function. A function that replaces it inherits the handler, so it
 * must inherit those too. Between a subclass's override and its parent, the nearest statement of each wins. Among the
 * functions that decorators made of one method, the enhancers add up, as if no decorator had replaced anything.
 */
function carrierOf(instance: object, { method, owner, versions }: HandlerMark): Function {
  const functionAt = (holder: object): unknown => Object.getOwnPropertyDescriptor(holder, method)?.value;
  const overrides: unknown[] = [];
  for (let at: object | null = instance; at && at !== owner; at = Reflect.getPrototypeOf(at))
    overrides.unshift(functionAt(at));
  const decorated = [...new Set([...versions, functionAt(owner)])].filter(isFunction);
  const all = [...decorated, ...overrides.filter(isFunction)];

  const metadata = new Map<unknown, unknown>();
  for (const version of all) {
    for (const key of Reflect.getOwnMetadataKeys(version)) {
      const value: unknown = Reflect.getOwnMetadata(key, version);
      const earlier =
        decorated.includes(version) && ENHANCER_KEYS.includes(key) ? metadata.get(key) : undefined;
      // A decorator may have copied the earlier list to its replacement, and no enhancer must run twice for that.
      const missing = Array.isArray(earlier)
        ? earlier.filter((enhancer) => !(value as unknown[]).includes(enhancer))
        : [];
      metadata.set(key, missing.length > 0 ? [...missing, ...(value as unknown[])] : value);
    }
  }
  const nearest = all.at(-1);
  const hasAll =
    nearest && [...metadata].every(([key, value]) => Reflect.getOwnMetadata(key, nearest) === value);
  if (hasAll && all.length === decorated.length) return nearest;
  const carrier = Object.defineProperty(() => undefined, 'name', { value: String(method) });
  for (const [key, value] of metadata) Reflect.defineMetadata(key, value, carrier);
  return carrier;
}

function isFunction(value: unknown): value is Function {
  return typeof value === 'function';
}

/** Gives a provider or an enhancer: the singleton, or the instance for this message. */
export type Source<T> = (scope: MessageScope) => T | Promise<T>;

/** The request scope of one run. It costs nothing until something is resolved in it. */
export class MessageScope {
  private id: ContextId | undefined;

  constructor(
    private readonly request: object,
    private readonly isDurable: boolean,
  ) {}

  /** Registers `REQUEST` as Nest does for HTTP, so that durable providers and `getByRequest` work alike. */
  contextId(moduleRef: ModuleRef): ContextId {
    if (this.id) return this.id;
    const { request } = this;
    const id = ContextIdFactory.getByRequest(request);
    Object.defineProperty(request, REQUEST_CONTEXT_ID, { value: id, configurable: true });
    const provided = this.isDurable && id.payload ? id.payload : Object.assign(request, id.payload);
    moduleRef.registerRequestByContextId(provided, id);
    return (this.id = id);
  }
}

function moduleRefOf(module: Module): ModuleRef {
  return module.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

/** Also true for one that depends on a request-scoped provider, however indirectly. */
export function isScoped(wrapper: InstanceWrapper): boolean {
  return wrapper.isTransient || !wrapper.isDependencyTreeStatic();
}

export function sourceOf<T>(wrapper: InstanceWrapper, module: Module): Source<T> {
  if (!isScoped(wrapper)) return () => wrapper.instance as T;
  const moduleRef = moduleRefOf(module);
  return (scope) => moduleRef.resolve<T>(wrapper.token, scope.contextId(moduleRef), { strict: true });
}

/**
 * `isScoped` for a class that is no provider. Creating it to find out will not do: early Nest 11 then injects
 * a request-scoped dependency that was never constructed.
 */
function needsScope(type: Type, moduleRef: ModuleRef): boolean {
  const options = Reflect.getMetadata(SCOPE_OPTIONS_METADATA, type) as ScopeOptions | undefined;
  if ((options?.scope ?? Scope.DEFAULT) !== Scope.DEFAULT) return true;
  const listed = <T>(key: string): T[] => (Reflect.getMetadata(key, type) as T[] | undefined) ?? [];
  const tokens = [
    ...listed(PARAMTYPES_METADATA),
    ...listed<{ param: unknown }>(SELF_DECLARED_DEPS_METADATA).map(({ param }) => param),
    ...listed<{ type: unknown }>(PROPERTY_DEPS_METADATA).map((property) => property.type),
  ];
  return tokens.some((token) => {
    try {
      const target: unknown = (token as Partial<ForwardReference<() => unknown>>).forwardRef?.() ?? token;
      return moduleRef.introspect(target as Type).scope === Scope.REQUEST;
    } catch {
      // The dependency is optional, or creating the class reports that it is missing.
      return false;
    }
  });
}
