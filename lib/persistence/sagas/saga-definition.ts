import { isContract, schemaParser } from '../../messages/contracts/contract.js';
import { type PayloadReader, readerFor } from '../../messages/contracts/payload-reader.js';
import { versionFields, type VersionOptions, versionProblems } from '../../messages/contracts/versions.js';
import type { HandlerMark } from '../../nest/handler-decorators.js';
import { callable, fields, isObject, name, oneOf } from '../../primitives/option-parser.js';
import {
  type SagaKey,
  sagaOf,
  type SagaStartOptions,
  type SagaStepOptions,
  type StepMark,
  stepsOf,
} from './saga-metadata.js';

export interface EventStep extends SagaStartOptions, Pick<SagaStepOptions, 'whenMissing'> {
  readonly mark: HandlerMark;
  readonly isStart: boolean;
  readonly event: { readonly name: string };
  readonly key: SagaKey<unknown>;
}

/** A saga's class after checking. */
export interface SagaDefinition {
  readonly name: string;
  readonly state: PayloadReader;
  readonly version: number;
  readonly upcast: VersionOptions['upcast'];
  /** They are checked when the handlers are built. */
  readonly handlerOptions: Readonly<Record<string, unknown>>;
  readonly steps: readonly EventStep[];
  readonly timeouts: ReadonlyMap<string, HandlerMark>;
}

const outOfTurn = oneOf('ignore', 'run');
const OPTION_PARSERS = {
  start: fields<SagaStartOptions>({
    whenRunning: outOfTurn,
    whenCompleted: oneOf('ignore', 'run', 'restart'),
  }),
  step: fields<SagaStepOptions>({ whenMissing: oneOf('retry', 'ignore'), whenCompleted: outOfTurn }),
};
const versionParser = fields<VersionOptions>(versionFields);
const NOT_FOR_SAGAS = [
  'name',
  'queue',
  'group',
  'broadcast',
  'payload',
  'contentType',
  'batch',
  'orderBy',
  'offset',
];

/** Reads a saga's decorators. What is wrong with them is added to `problems`, and then it gives `undefined`. */
export function readSaga(type: Function, problems: string[]): SagaDefinition | undefined {
  const saga = sagaOf(type);
  if (!saga) return void problems.push(`${type.name} has saga steps; add @Saga('name') to the class`);
  const knownProblems = problems.length;
  const problem = (text: string): number => problems.push(`The saga ${type.name} ${text}`);
  const sagaName = name(saga.name, `The name of the saga ${type.name}`, problems);
  if (!isObject(saga.options)) return void problem('needs an object as its options');
  const { state, version, upcast, ...handlerOptions } = saga.options;
  const versions = versionParser({ version, upcast }, `${type.name}: `, problems) ?? {};
  problems.push(...versionProblems(versions).map((text) => `${type.name}: ${text}`));
  const schema = 'state' in saga.options ? schemaParser(state, `${type.name}: state`, problems) : undefined;
  for (const option of NOT_FOR_SAGAS.filter((key) => key in handlerOptions))
    problem(`cannot have the option ${option}`);
  if (handlerOptions.inbox !== undefined && !isObject(handlerOptions.inbox))
    problem('always uses the inbox, so inbox takes only { id }');

  const steps: EventStep[] = [];
  const timeouts = new Map<string, HandlerMark>();
  const methodsByTrigger = new Map<string, string>();
  for (const step of stepsOf(type)) {
    const label = `${type.name}.${String(step.mark.method)}`;
    if (step.mark.isStatic)
      problems.push(`${label}: a step must be a method of the instance, and not static`);
    const trigger = triggerOf(step, label, problems);
    if (trigger === undefined) continue;
    const other = methodsByTrigger.get(trigger);
    if (other) problem(`has two methods for ${trigger}, ${other} and ${label}; keep one`);
    methodsByTrigger.set(trigger, label);
    if (step.role === 'timeout') timeouts.set(step.timeout as string, step.mark);
    else steps.push(readEventStep(step, label, problems));
  }
  if (!stepsOf(type).some(({ role }) => role === 'start')) problem('has no start; give a method @SagaStart');
  if (sagaName === undefined || problems.length > knownProblems) return undefined;
  return {
    name: sagaName,
    state: readerFor(schema),
    version: versions.version ?? 1,
    upcast: versions.upcast,
    handlerOptions,
    steps,
    timeouts,
  };
}

/** Names the event or the timeout for which a method runs. */
function triggerOf(step: StepMark, label: string, problems: string[]): string | undefined {
  if (step.role === 'timeout') {
    const timeout = name(step.timeout, `${label}: the timeout's name`, problems);
    return timeout && `the timeout "${timeout}"`;
  }
  const { event } = step;
  if (isContract(event) && event.kind === 'event')
    return `the event "${event.name}" of exchange "${event.exchange}"`;
  return void problems.push(
    `${label}: a step needs a contract from defineEvent; if it is undefined, look for a circular import`,
  );
}

function readEventStep(
  { role, event, key, options, mark }: StepMark & { role: 'start' | 'step' },
  label: string,
  problems: string[],
): EventStep {
  return {
    ...OPTION_PARSERS[role](options, `${label}: `, problems),
    mark,
    isStart: role === 'start',
    event: event as EventStep['event'],
    key: callable<SagaKey<unknown>>()(key, `${label}: the key`, problems) as SagaKey<unknown>,
  };
}
