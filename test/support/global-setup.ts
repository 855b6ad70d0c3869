import type { TestProject } from 'vitest/node';
import { startBroker } from '../../scripts/broker/index.js';
import { serverVersion } from '../../scripts/broker/readiness.js';
import { bundleCommand } from './bundle-command.js';

declare module 'vitest' {
  interface ProvidedContext {
    broker: { url: string; managementUrl: string | undefined; version: string };
    bundledCommand: string;
  }
}

/** Starts the one broker that all integration tests share, and bundles the command for them. */
export default async function setup(project: TestProject) {
  const command = await bundleCommand();
  project.provide('bundledCommand', command.path);
  const broker = await startBroker({ management: true, freshStatistics: true, inMemory: true });
  const { url, managementUrl } = broker;
  project.provide('broker', { url, managementUrl, version: await serverVersion(url) });
  return async () => {
    await broker.close();
    await command.remove();
  };
}
