export { getSagasToken, InjectSagas, type SagaAbortOptions, Sagas } from './persistence/sagas/sagas.js';
export type { SagaEnding, SagaFilter, SagaRecord } from './persistence/views.js';
export {
  Saga,
  SagaStart,
  SagaStep,
  type SagaStepDecorator,
  SagaTimeout,
} from './persistence/sagas/decorators.js';
export type { SagaContext, SagaMessageOptions } from './persistence/sagas/saga-context.js';
export type {
  SagaKey,
  SagaOptions,
  SagaStartOptions,
  SagaStepOptions,
} from './persistence/sagas/saga-definition.js';
