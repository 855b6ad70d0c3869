export type { FaultOptions, InjectedFaults } from './testing/faults.js';
export type { HandledMessage, PoisonedMessage } from './testing/recorder.js';
export type { RecordedMessage } from './testing/dialect.js';
export { TestBroker } from './testing/test-broker.js';
export type { TestBrokerOptions } from './testing/memory/broker-context.js';
export { RabbitTestingModule } from './testing/testing-module.js';
