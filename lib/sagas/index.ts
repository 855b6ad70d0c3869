export { getSagasToken, InjectSagas, type SagaAbortOptions, Sagas } from '../outbox/sagas.js';
export type { SagaEnding, SagaFilter, SagaRecord } from '../runtime/saga-records.js';
export { Saga, SagaStart, SagaStep, type SagaStepDecorator, SagaTimeout } from './decorators.js';
export type { SagaContext, SagaMessageOptions } from './saga-context.js';
export type { SagaKey, SagaOptions, SagaStartOptions, SagaStepOptions } from './saga-metadata.js';
