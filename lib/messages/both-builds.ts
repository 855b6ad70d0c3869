/** One value for the whole process, which the ESM and CommonJS builds both get when both are loaded. */
export function sharedByBuilds<T>(name: string, create: () => T, owner: object = globalThis): T {
  const key = Symbol.for(`nestjs-warren:${name}`);
  if (!Object.hasOwn(owner, key)) Object.defineProperty(owner, key, { value: create() });
  return Reflect.get(owner, key) as T;
}
