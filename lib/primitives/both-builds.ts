/** One value for the whole process, which the ESM and CommonJS builds both get when both are loaded. */
export function sharedByBuilds<T>(name: string, create: () => T, owner: object = globalThis): T {
  const key = Symbol.for(`nestjs-warren:${name}`);
  if (!Object.hasOwn(owner, key)) Object.defineProperty(owner, key, { value: create() });
  return Reflect.get(owner, key) as T;
}

/**
 * Makes `instanceof` hold across the ESM and CommonJS builds, which can both load in one process.
 * Subclasses keep the ordinary check.
 */
export function brand(type: { readonly prototype: object }, name: string): void {
  const mark = Symbol.for(`nestjs-warren:${name}`);
  Object.defineProperty(type.prototype, mark, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && mark in value;
    },
  });
}
