import type { ExistingProvider, InjectionToken } from '@nestjs/common';
import { sharedByBuilds } from '../messages/both-builds.js';

// Nest finds a provider by the identity of its class, and the ESM and CommonJS builds each have a class of their own.

/** Weak, since a test runner may load the library again for each file. */
const classes = sharedByBuilds('injectable-classes', () => new Map<string, WeakRef<object>[]>());

/** Call it when the file that has these classes loads. */
export function registerInjectables(types: Readonly<Record<string, object>>): void {
  for (const [name, type] of Object.entries(types)) {
    const alive = (classes.get(name) ?? []).filter((known) => known.deref());
    classes.set(name, [...alive, new WeakRef(type)]);
  }
}

/** Providers that give `token`'s service to whoever asks for it by the other build's class. */
export function twinProviders(token: InjectionToken): ExistingProvider[] {
  const families = [...classes.values()].map((family) => family.flatMap((known) => known.deref() ?? []));
  const twins = families.find((family) => family.includes(token as object)) ?? [];
  return twins
    .filter((twin) => twin !== token)
    .map((twin) => ({ provide: twin as InjectionToken, useExisting: token }));
}
