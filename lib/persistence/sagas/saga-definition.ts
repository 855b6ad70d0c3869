import type { InboxOptions, WorkOptions } from '../../consuming/handlers/handler-options.js';
import { optionsNotTakenBy, type StageOptionsOf } from '../../consuming/handlers/stage-options.js';
import { STAGES } from '../../consuming/stages/stages.js';
import {
  isContract,
  type QueueOptions,
  type Schema,
  schemaParser,
} from '../../messages/contracts/contract.js';
import { type PayloadReader, readerFor } from '../../messages/contracts/payload-reader.js';
import { versionFields, type VersionOptions, versionProblems } from '../../messages/contracts/versions.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import type { HandlerMark } from '../../nest/handler-decorators.js';
import { errorText } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import { callable, fields, isObject, name, oneOf } from '../../primitives/option-parser.js';

/** The handler options apply to every step and timeout, which share one queue. */
export interface SagaOptions
  extends Omit<WorkOptions, 'name' | 'inbox' | 'offset' | 'contentType'>, StageOptionsOf<'saga'> {
  /** Validates the state whenever it is written or read. A state that does not fit fails the step. */
  state?: Schema;
  /** The state's present version, from 1. A saga that a newer version has written waits for a newer instance. */
  version?: number;
  /**
   * For each older version, a function that gives the state of the version after it. An older state passes them in
   * order, and then the schema. A version without a function is passed on unchanged.
   */
  upcast?: VersionOptions['upcast'];
  /** Every step runs in the inbox. `id` names an event that has no `messageId`. */
  inbox?: InboxOptions;
  queueOptions?: QueueOptions;
}

/** Says which saga an event belongs to: a number, or a string of up to 255 bytes. Anything else parks the event. */
export type SagaKey<Payload> = (payload: Payload, ctx: MessageContext) => string | number | undefined;

export interface SagaStartOptions {
  /** For an event whose saga is already running. By default it is parked. `'run'` runs the method, and `'ignore'` acks it. */
  whenRunning?: 'ignore' | 'run';
  /** The same, for a saga that has completed. `'restart'` begins the key anew, with an empty state. */
  whenCompleted?: 'ignore' | 'run' | 'restart';
}

export interface SagaStepOptions {
  /**
   * For an event that comes before its saga's start. By default it gives up its place and is retried. `'ignore'` acks
   * it. A timeout or a later event can pass such a retry, so set `whenCompleted: 'run'` if the step must still act.
   */
  whenMissing?: 'retry' | 'ignore';
  /** For an event whose saga has completed. By default it is parked. `'run'` runs the method, and `'ignore'` acks it. */
  whenCompleted?: 'ignore' | 'run';
}

/** What one of a saga's method decorators said, unchecked. */
export type StepTrigger =
  | Readonly<{ role: 'start' | 'step'; event: unknown; key: unknown; options: unknown }>
  | Readonly<{ role: 'timeout'; timeout: unknown }>;

type StepMark = StepTrigger & { readonly mark: HandlerMark };

/** What `@Saga` said, unchecked. */
interface SagaMark {
  readonly name: unknown;
  readonly options: unknown;
}

export const SAGA = Symbol.for('nestjs-warren:saga');
const STEPS = Symbol.for('nestjs-warren:saga-steps');

export function sagaOf(type: Function): SagaMark | undefined {
  return Reflect.getMetadata(SAGA, type) as SagaMark | undefined;
}

/** A subclass inherits its parent's steps, except for the methods that it decorates again. */
export function markStep(step: StepMark): void {
  const { owner, method } = step.mark;
  const kept = stepsOf(owner.constructor).filter(
    ({ mark }) => mark.owner === owner || mark.method !== method,
  );
  Reflect.defineMetadata(STEPS, [...kept, step], owner.constructor);
}

function stepsOf(type: Function): readonly StepMark[] {
  return (Reflect.getMetadata(STEPS, type) as StepMark[] | undefined) ?? [];
}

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
  /** These options are checked when the handlers are built. */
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
  'offset',
  ...optionsNotTakenBy(STAGES, 'saga'),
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

/** Gives the saga's key, or the outcome that parks the event. */
export function keyOf(step: EventStep, payload: unknown, ctx: MessageContext): string | Outcome {
  let key: unknown;
  try {
    key = step.key(payload, ctx);
  } catch (error) {
    return Outcome.poison(`the saga's key function threw: ${errorText(error)}`);
  }
  if (Number.isFinite(key) || typeof key === 'bigint') key = String(key);
  if (key === undefined || key === null || key === '') return Outcome.poison("the saga's key is missing");
  if (typeof key !== 'string') return Outcome.poison("the saga's key must be a string or a finite number");
  return fitsShort(key)
    ? key
    : Outcome.poison(`the saga's key has ${Buffer.byteLength(key)} bytes, and the limit is 255`);
}
