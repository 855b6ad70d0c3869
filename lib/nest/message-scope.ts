import { type ForwardReference, Scope, type ScopeOptions, type Type } from '@nestjs/common';
import {
  PARAMTYPES_METADATA,
  PROPERTY_DEPS_METADATA,
  SCOPE_OPTIONS_METADATA,
  SELF_DECLARED_DEPS_METADATA,
} from '@nestjs/common/constants.js';
import { type ContextId, ContextIdFactory, ModuleRef } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import type { Module } from '@nestjs/core/injector/module.js';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';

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

export function moduleRefOf(module: Module): ModuleRef {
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
export function needsScope(type: Type, moduleRef: ModuleRef): boolean {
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
