import type { FactoryProvider, Provider, Type } from '@nestjs/common';
import { configError } from '../primitives/errors.js';

interface AsyncOptions<Factory> {
  readonly useFactory?: FactoryProvider['useFactory'];
  readonly inject?: FactoryProvider['inject'];
  readonly useClass?: Type<Factory>;
  readonly useExisting?: Type<Factory>;
}

/** The providers that put the options of a module's `forRootAsync` under `token`. `create` asks a factory class for them. */
export function asyncOptionsProviders<Factory>(
  moduleName: string,
  token: symbol,
  { inject = [], useFactory, useClass, useExisting }: AsyncOptions<Factory>,
  create: (factory: Factory) => unknown,
): Provider[] {
  if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1)
    throw configError([`${moduleName}.forRootAsync needs one of useFactory, useClass and useExisting`]);
  const provider: Provider = useFactory
    ? { provide: token, inject, useFactory }
    : { provide: token, inject: [(useClass ?? useExisting) as Type], useFactory: create };
  return useClass ? [useClass, provider] : [provider];
}
