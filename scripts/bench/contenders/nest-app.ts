import 'reflect-metadata';
import { type INestApplicationContext, Module, type ModuleMetadata, type Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { IsBoolean, IsInt, IsNumber, IsString } from 'class-validator';
import type { Order, Setup } from '../contender.js';

export class CheckedOrder implements Order {
  @IsInt() id!: number;
  @IsString() customer!: string;
  @IsNumber() total!: number;
  @IsBoolean() paid!: boolean;
  @IsString() note!: string;
}

export function moduleOf(metadata: ModuleMetadata): Type {
  @Module(metadata)
  class BenchModule {}
  return BenchModule;
}

/** Failures that are part of the workload are not logged, or the run would measure the terminal. */
export function loggerFor({ failsOnce }: Pick<Setup, 'failsOnce'>): false | ['error'] {
  return !failsOnce && ['error'];
}

export function boot(
  setup: Pick<Setup, 'failsOnce'>,
  metadata: ModuleMetadata,
): Promise<INestApplicationContext> {
  return NestFactory.createApplicationContext(moduleOf(metadata), {
    logger: loggerFor(setup),
    abortOnError: false,
  });
}
