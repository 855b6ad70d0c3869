export type { HandledMessage, PoisonedMessage, RecordedMessage } from './records.js';
export { TestBroker } from './test-broker.js';
export type { TestBrokerOptions } from './memory/test-broker-options.js';
export { RabbitTestingModule } from './testing-module.js';
