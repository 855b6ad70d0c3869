import { fields, type OptionParser } from '../../primitives/option-parser.js';
import { type ConsumerDefaults, defaultFields } from '../handlers/handler-options.js';
import { stageFields } from '../handlers/stage-options.js';
import type { StageClass } from '../pipeline/stage.js';
import { Batches } from './batches.js';
import { CircuitBreaker } from './circuit-breaker.js';
import { CrashScreen } from './crash-screen.js';
import { Dependencies, StartGates } from './dependencies.js';
import { DeferredQueues } from './deferred-queues.js';
import { FailingHandlers } from './failing-handlers.js';
import { FairTurns } from './fair-turns.js';
import { HoldLimit } from './hold-limit.js';
import { NewerVersions } from './newer-versions.js';
import { Ordering } from './ordering.js';
import { RateLimit } from './rate-limit.js';

/**
 * Every policy, in the order in which they run within each phase. The list's type names each class, which brings the
 * stages' options into the published declarations.
 */
export const STAGES = [
  // During a dependency's outage a call waits, and is not answered by an open breaker.
  Dependencies,
  CircuitBreaker,
  CrashScreen,
  // After the crash screen, since a move would reset the delivery count by which a suspect is found.
  FairTurns,
  DeferredQueues,
  Ordering,
  Batches,
  RateLimit,
  // A message that waits for a newer instance is no failure of its handler.
  NewerVersions,
  FailingHandlers,
  HoldLimit,
  // Last, so that no task keeps one of a dependency's few places while it waits for another stage's admission.
  StartGates,
] as const satisfies readonly StageClass[];

/** Adds an entry point's stages to one connection's copy of the list. */
export function addStages(list: StageClass[], added: readonly StageClass[]): void {
  list.splice(list.indexOf(StartGates), 0, ...added);
}

export const consumerDefaultsParser: OptionParser<ConsumerDefaults> = fields<ConsumerDefaults>({
  ...defaultFields,
  ...stageFields(STAGES, 'defaults'),
});
