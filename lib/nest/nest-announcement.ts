import { ModulesContainer, NestFactory } from '@nestjs/core';

export interface NestCore {
  readonly NestFactory: typeof NestFactory;
  readonly ModulesContainer: typeof ModulesContainer;
}

export const NEST_LISTENER: unique symbol = Symbol.for('nestjs-warren.nest-listener');

/**
 * Tells the `warren` command, if it is the one that loads the app, which copy of Nest the app uses. A bundle
 * has its own copy, which the command could not otherwise keep from starting the app.
 */
export function announceNest(): void {
  const { [NEST_LISTENER]: listener } = globalThis as { [NEST_LISTENER]?: (nest: NestCore) => void };
  listener?.({ NestFactory, ModulesContainer });
}
