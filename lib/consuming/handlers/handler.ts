import type { ChannelPlan } from '../channel/consumer-channel.js';
import type { OptionRules, StageOptions } from './stage-options.js';
import type { BodyFormat } from '../../messages/codecs/codec.js';
import type { PayloadReader } from '../../messages/contracts/payload-reader.js';
import { DeniedError, UnreadableError } from '../../primitives/errors.js';
import type { MessageContext } from '../../messages/message.js';
import type { Outcome } from '../../messages/outcome.js';
import type { DeclareMode, QueueDeclaration } from '../../broker/topology/declaration.js';
import type { Delivery } from '../channel/delivery.js';
import type { HandlerBinding, RetryOptions, WorkOptions } from './handler-options.js';
import type { HandlerWrappers, Invoke } from './handler-wrappers.js';

/** Admits one attempt, on the terms of `Stage.admit`. */
export type StartGate = () => Promise<() => void>;

/** Something that a handler cannot work without, such as a database. Its queue takes no messages while that is away. */
export interface Dependency {
  /** The cause, while the dependency is away. */
  readonly outage: string | undefined;
  /** Whether it may yet find that it has lost the effects of messages which were acked. */
  readonly mayUndo?: boolean;
  /** Calls `listener` whenever an outage begins or ends. Gives the function that stops watching. */
  watch(listener: () => void): () => void;
}

/** A handler as the user stated it, with nothing checked. */
export interface HandlerDefinition {
  /** `Class.method`. */
  readonly label: string;
  /** A contract, a list of them, or options. */
  readonly source: unknown;
  /** The options that follow a contract. */
  readonly options?: unknown;
  /** The declared type of the payload parameter. */
  readonly parameterType?: unknown;
  readonly invoke: Invoke;
  readonly readerFor?: Handler['readerFor'];
  readonly sendsToOwnQueue?: boolean;
  /** The keys of its entry in the module's `handlers` option that the definition has read itself. */
  readonly ownOptions?: readonly string[];
  /** Set when the handler stands in for the caller of `consumers.stream` or `consumers.pull`. */
  readonly standsInFor?: 'stream' | 'pull';
  readonly wrappers?: HandlerWrappers;
}

/** Why a message was not handled. */
export interface Failure {
  readonly kind: 'error' | 'timeout' | 'malformed' | 'invalid' | 'denied' | 'unhandled' | 'crash-loop';
  readonly error: unknown;
  /** What the handler's `ResultPolicy` wants for the message. Without it, the message is parked. */
  readonly outcome?: Outcome;
  /** The code that the caller of an RPC handler was sent, for the log. */
  readonly replyCode?: string;
  /** The log already has a line that covers this failure. */
  readonly isLogged?: boolean;
}

/** How an attempt ended, before the retry policy is applied. */
export type Result = Outcome | Failure;

/** Whether the message would be handled again. */
export function asksForRetry(outcome: Outcome | undefined): boolean {
  return outcome?.kind === 'republish' || outcome?.kind === 'retry' || outcome?.kind === 'requeue';
}

export function failureOf(error: unknown): Failure {
  const kind =
    error instanceof UnreadableError ? error.reason : error instanceof DeniedError ? 'denied' : 'error';
  // The policy sets `outcome` in a spread. In Node 20, one that adds a property makes a new hidden class each time.
  return { kind, error, outcome: undefined };
}

/** What a kind of handler makes of a result or a failure. Its promises never reject. */
export interface ResultPolicy {
  succeeded(value: unknown, delivery: Delivery, ctx: MessageContext): Result | Promise<Result>;
  /** `batch` has all the messages of the attempt, and is missing when the failure came before one. */
  failed(
    failure: Failure,
    delivery: Delivery,
    ctx: MessageContext,
    batch?: readonly MessageContext[],
  ): Result | Promise<Result>;
  /** How much longer the sender waits, if it said so. With none left, the message is dropped unhandled. */
  remainingMs?(delivery: Delivery): number | undefined;
  /** When the sender stops waiting, in epoch milliseconds. It becomes `ctx.deadline`. */
  deadline?(delivery: Delivery): number | undefined;
  /** Called once for each attempt, just before the handler. */
  started?(delivery: Delivery, ctx: MessageContext): void;
  /** Where each value of an observable or async iterable goes, when more than the last is wanted. */
  sinkFor?(delivery: Delivery): ((value: unknown) => Promise<void>) | undefined;
}

export type RetrySettings = RetryOptions &
  Required<Pick<RetryOptions, 'maxAttempts' | 'delaysMs'>> & {
    /** The user has set no limit, so a message keeps its last attempt while its handler is failing. */
    readonly outlastsOutages?: boolean;
  };

export type HandlerSettings = Omit<WorkOptions, 'retry'> &
  StageOptions & {
    readonly timeoutMs: number;
    readonly declare: DeclareMode;
    readonly retry: RetrySettings;
  };

/** How a body is decoded, and how the result is validated. */
export interface PayloadType {
  readonly format: BodyFormat;
  readonly reader: PayloadReader;
}

/** A handler that is checked and ready to run. */
export interface Handler extends PayloadType {
  readonly kind: 'consumer' | 'event' | 'rpc';
  readonly name: string;
  readonly serviceName?: string;
  readonly label: string;
  readonly queue: QueueDeclaration;
  readonly bindings: readonly HandlerBinding[];
  /** Set for the `nest` dialect. */
  readonly pattern?: string;
  /** Chooses another reader by the message's original route, for a handler of several events. */
  readonly readerFor?: (exchange: string, routingKey: string) => PayloadType | undefined;
  /** The queue's `republishExchange` carries more than the copies of failed messages, so the binding is made at boot. */
  readonly sendsToOwnQueue?: boolean;
  /** What an RPC handler answers with, for describing the app. */
  readonly reply?: PayloadType;
  readonly settings: HandlerSettings;
  /** The stages of the handler's connection. */
  readonly stages: readonly StagePlanning[];
  readonly resultPolicy: ResultPolicy;
  /** For a handler that is on two queues, the same object on both. It names the queue that all instances share. */
  readonly pair?: { readonly queue: string };
  readonly startGate?: StartGate;
  readonly dependency?: Dependency;
  readonly invoke: Invoke;
  readonly wrappers: HandlerWrappers;
  /** `invoke` inside its own wrappers and the connection's. The first attempt sets it. */
  wrapped?: Invoke;
}

/** The part that a stage's class takes in checking handlers and planning their queues. It touches no broker. */
export interface StagePlanning {
  readonly options?: OptionRules;
  /** Changes other settings of a handler, given the options that the handler itself states. */
  defaults?(own: WorkOptions & StageOptions, settings: HandlerSettings): Partial<HandlerSettings> | undefined;
  /** Checks a queue, and says what follows for it from the stage's options. */
  plan?(queue: QueueDraft): Partial<QueueTraits> | undefined;
}

/** A queue that is being planned. */
export interface QueueDraft {
  readonly handlers: readonly Handler[];
  readonly spec: QueueDeclaration['spec'];
  /** A `temporary` queue and a `stream` take no copies, so their messages are retried in place. */
  readonly queueKind: 'work' | 'temporary' | 'stream';
  /** The stages' options that are per queue. */
  readonly options: StageOptions;
  /** Fails the boot, unless `text` is `undefined`. */
  readonly problem: (text: string | undefined) => void;
}

export interface QueueTraits extends Pick<ChannelPlan, 'keepsOrder'> {
  /** The most messages that one attempt gathers, or 0 where each attempt has one. */
  readonly batchSize: number;
  /** One instance consumes and the others stand by. */
  readonly hasActiveRole: boolean;
  /** The messages of busy keys move to deferred queues. */
  readonly defers?: boolean;
}

/** Says why a policy that cancels the consumer for a while cannot work on this queue, if it cannot. */
export function whyNotWithoutConsumer(policy: string, spec: QueueDraft['spec']): string | undefined {
  if (!spec.autoDelete && spec.arguments['x-expires'] === undefined) return undefined;
  return (
    `${policy} cancels the consumer while it waits, and the broker would then delete queue ` +
    `"${spec.name}"; remove autoDelete and x-expires`
  );
}
