import type { InboxOptions, WorkOptions } from '../../consuming/handlers/handler-options.js';
import type { QueueOptions } from '../../messages/contracts/queue-options.js';
import type { Schema } from '../../messages/contracts/schema.js';
import type { VersionOptions } from '../../messages/contracts/versions.js';
import type { MessageContext } from '../../messages/message.js';
import type { HandlerMark } from '../../nest/handler-decorators.js';

/** The handler options apply to every step and timeout, which share one queue. */
export interface SagaOptions extends Omit<
  WorkOptions,
  'name' | 'batch' | 'orderBy' | 'inbox' | 'offset' | 'contentType'
> {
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
  /** For an event that comes before its saga's start. By default it gives up its place and is retried. `'ignore'` acks it. */
  whenMissing?: 'retry' | 'ignore';
  /** For an event whose saga has completed. By default it is parked. `'run'` runs the method, and `'ignore'` acks it. */
  whenCompleted?: 'ignore' | 'run';
}

/** What one of a saga's method decorators said, unchecked. */
export type StepMark = { readonly mark: HandlerMark } & (
  | {
      readonly role: 'start' | 'step';
      readonly event: unknown;
      readonly key: unknown;
      readonly options: unknown;
    }
  | { readonly role: 'timeout'; readonly timeout: unknown }
);

/** What `@Saga` said, unchecked. */
export interface SagaMark {
  readonly name: unknown;
  readonly options: unknown;
}

const SAGA = Symbol.for('nestjs-warren:saga');
const STEPS = Symbol.for('nestjs-warren:saga-steps');

export function markSaga(type: Function, saga: SagaMark): void {
  Reflect.defineMetadata(SAGA, saga, type);
}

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

export function stepsOf(type: Function): readonly StepMark[] {
  return (Reflect.getMetadata(STEPS, type) as StepMark[] | undefined) ?? [];
}
