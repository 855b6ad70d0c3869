import { Injectable, Module } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { Consumer, Consumers, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/index.js';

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
  const app = await bootApp();

  await app.get(LazyModuleLoader).load(() => ReportsModule);
  await app.get(Publisher).send('reports', 1);

  await expect.poll(() => seen).toEqual([1]);
  expect(await (await rawClient()).queueExists('decorated')).toBe(false);
});
