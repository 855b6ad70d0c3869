import { Injectable, Module } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { Consumer, Consumers } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';

test('the decorated handlers of a lazily loaded module do not start, and subscribe works there', async () => {
  const seen: unknown[] = [];
  @Injectable()
  class Reports {
    @Consumer({ queue: 'decorated' })
    decorated() {}
  }
  const subscription = {
    provide: 'subscription',
    inject: [Consumers],
    useFactory: (consumers: Consumers) => consumers.subscribe('reports', (job) => seen.push(job)),
  };
  @Module({ providers: [Reports, subscription] })
  class ReportsModule {}
  const { app, broker } = await boot();

  await app.get(LazyModuleLoader).load(() => ReportsModule);
  await broker.deliver('reports', 1);

  expect(seen).toEqual([1]);
  expect(() => broker.queued('decorated')).toThrow('NOT_FOUND');
});
