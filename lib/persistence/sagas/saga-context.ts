import type { EventContract, QueueContract } from '../../messages/contracts/contract.js';
import type { MessageContext } from '../../messages/message.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type { PublishOptions } from '../../publishing/building/publish-options.js';
import type { NestTarget } from '../../publishing/building/targets.js';
import type { EnvelopeRequest } from '../../publishing/dispatcher.js';
import type { Built, MessageWriter } from '../outbox/message-writer.js';

export type SagaMessageOptions = Omit<PublishOptions, 'timeoutMs' | 'signal' | 'immediate'>;

/**
 * One saga, during one step. Nothing that the step does here takes effect unless its transaction commits, and there
 * is nothing to await.
 */
export interface SagaContext<State = unknown, Tx = unknown> {
  readonly key: string;
  /** Change it, or replace it. It is `{}` at the start. A value that would not come back from JSON fails the step. */
  state: State;
  /** Whether the saga has completed, in this step or, with `whenCompleted: 'run'`, before it. */
  readonly isCompleted: boolean;
  /** The step's database transaction, for writes of your own. */
  readonly transaction: Tx;
  /** The event or the timeout that the step is handling. */
  readonly message: MessageContext;

  /** Sends a job through the outbox. A saga's messages leave in the order of these calls. A bad payload fails the step. */
  send<In>(queue: QueueContract<In, unknown>, payload: NoInfer<In>, options?: SagaMessageOptions): void;
  send(queue: string | NestTarget, payload: unknown, options?: SagaMessageOptions): void;
  /** Emits an event through the outbox. */
  emit<In>(event: EventContract<In, unknown>, payload: NoInfer<In>, options?: SagaMessageOptions): void;
  /** Runs the `@SagaTimeout` method of this name after `delayMs`. Setting a name again replaces its timeout. */
  setTimeout(name: string, delayMs: number): void;
  clearTimeout(name: string): void;
  /** Ends the saga, and cancels its timeouts. */
  complete(): void;
}

interface StepDeps {
  readonly sagaName: string;
  readonly timeoutNames: { has(name: string): boolean };
  readonly writer: Pick<MessageWriter, 'build'>;
}

const MAX_DELAY_MS = 1000 * 365 * 86_400_000;

/** Collects what a step asks for, so that it can be written after the method has returned. */
export class StepContext implements SagaContext {
  readonly #deps: StepDeps;
  readonly #messages: Built[] = [];
  /** The delay of each timeout that the step has set, and `undefined` for one that it has cleared. */
  readonly #timeouts = new Map<string, number | undefined>();
  #hasEnded: boolean = false;
  #isCompleted: boolean;

  constructor(
    readonly key: string,
    public state: unknown,
    isCompleted: boolean,
    readonly message: MessageContext,
    deps: StepDeps,
  ) {
    this.#isCompleted = isCompleted;
    this.#deps = deps;
  }

  get isCompleted(): boolean {
    return this.#isCompleted;
  }

  get transaction(): unknown {
    return this.message.transaction;
  }

  send(queue: unknown, payload: unknown, options?: unknown): void {
    this.#add({ method: 'send', queue, payload, options });
  }

  emit(event: unknown, payload: unknown, options?: unknown): void {
    this.#add({ method: 'emit', event, payload, options });
  }

  setTimeout(name: string, delayMs: number): void {
    this.#requireTimeout(name);
    if (!(typeof delayMs === 'number' && delayMs >= 0 && delayMs <= MAX_DELAY_MS))
      throw this.#mistake(`needs a number of milliseconds from 0 for its timeout "${name}"`);
    if (this.#isCompleted) throw this.#mistake(`has completed, so its timeout "${name}" would never run`);
    this.#timeouts.set(name, delayMs);
  }

  clearTimeout(name: string): void {
    this.#requireTimeout(name);
    this.#timeouts.set(name, undefined);
  }

  complete(): void {
    this.#requireRunningStep();
    this.#isCompleted = true;
  }

  /** Gives what the step has asked for. Any later call throws, since it could no longer take effect. */
  end(): { messages: readonly Built[]; timeouts: ReadonlyMap<string, number | undefined> } {
    this.#hasEnded = true;
    return { messages: this.#messages, timeouts: this.#timeouts };
  }

  /** The message is built at once, so a later change to its payload does not reach it. */
  #add(request: EnvelopeRequest): void {
    this.#requireRunningStep();
    const message = this.#deps.writer.build(this.transaction, request);
    // A rejection fails the step when its messages are written.
    if (message instanceof Promise) message.catch(ignore);
    this.#messages.push(message);
  }

  #requireTimeout(name: string): void {
    this.#requireRunningStep();
    if (!this.#deps.timeoutNames.has(name))
      throw this.#mistake(`has no timeout "${name}"; give a method @SagaTimeout('${name}')`);
  }

  #requireRunningStep(): void {
    if (this.#hasEnded)
      throw this.#mistake('was used after its step had ended; await the work inside the step');
  }

  #mistake(text: string): RabbitError {
    return new RabbitError('CONFIG', `The saga "${this.#deps.sagaName}" ${text}`);
  }
}
