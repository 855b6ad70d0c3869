import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Module, type Provider } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type * as Library from 'nestjs-warren';
import { onTestFinished } from 'vitest';
import { testVhost } from '../support/vhost.js';
import { packageOf, RELEASED, type Version } from './projects.js';

export type Warren = typeof Library;

/** Each release before the working tree, as in an upgrade, and after it, as in a rollback. */
export const BOTH_DIRECTIONS = RELEASED.flatMap((release): [Version, Version][] => [
  [release, 'current'],
  ['current', release],
]);

/** Boots an app on one installed version, in this test's vhost. `define` gets that version's decorators. */
export async function bootInstance(version: Version, define: (warren: Warren) => Provider[] = () => []) {
  const warren: Warren = await import(pathToFileURL(join(packageOf(version), 'dist/esm/index.js')).href);
  const rabbit = warren.RabbitModule.forRoot({ url: (await testVhost()).url, serviceName: 'shop' });
  @Module({ imports: [rabbit], providers: define(warren) })
  class Instance {}

  const app = await NestFactory.createApplicationContext(Instance, { logger: false, abortOnError: false });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  onTestFinished(close);
  const notices: Library.RabbitNotice[] = [];
  app.get(warren.RabbitMonitor).notices$.subscribe((notice) => notices.push(notice));
  return {
    warren,
    close,
    noticed: (type: Library.RabbitNotice['type']) => notices.filter((notice) => notice.type === type).length,
    publisher: app.get(warren.Publisher),
    consumers: app.get(warren.Consumers),
    rpc: app.get(warren.RpcClient),
    poison: app.get(warren.PoisonQueues),
  };
}
