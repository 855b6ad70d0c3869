export type { HandledMessage, PoisonedMessage, RecordedMessage } from './testing/records.js';
export { TestBroker } from './testing/test-broker.js';
export type { TestBrokerOptions } from './testing/memory/test-broker-options.js';
export { RabbitTestingModule } from './testing/testing-module.js';
