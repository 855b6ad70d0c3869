// Call these inside a test: each cleans up when that test ends, in reverse order of creation.
// They keep "this test's" vhost and logs, so tests in one file must not be concurrent.
export { reservePort, startBroker, startCluster, type Broker } from '../../scripts/broker/index.js';
export { bootApp, bootModule, clockModule, type TestApp } from './boot-app.js';
export { privateBroker, startProxy } from './faults.js';
export { lastRelease } from './last-release.js';
export { testLogs } from './logs.js';
export { management, sharedBroker } from './management.js';
export { rawClient, type RawClient, type RawMessage } from './raw-client.js';
export { projectRoot, spawnApp } from './spawn-app.js';
export type { TcpProxy } from '../../scripts/broker/tcp-proxy.js';
export { TestClock } from './test-clock.js';
export { until } from './until.js';
export { createVhost, testVhost } from './vhost.js';
