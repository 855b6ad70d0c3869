import { isContract } from '../messages/contracts/contract.js';
import type { AttemptInstrumentation, Instrumentation, WatchedHandler } from '../messages/instrumentation.js';
import type { MessageContext, OutgoingMessage, PoisonReason, WireMessage } from '../messages/message.js';
import type { RabbitNotice } from '../messages/notices.js';
import type { OutcomeName } from '../messages/outcome.js';
import type { RabbitError } from '../primitives/errors.js';
import { broadcastExchange } from '../rpc/wire/control.js';
import type { Dialect, RecordedMessage } from './dialect.js';
import { transmit } from './memory/wire.js';

/** One attempt at a message. */
export interface HandledMessage<Payload = any> extends RecordedMessage<Payload> {
  /** What the handler was given. */
  readonly payload: Payload;
  readonly queue: string;
  /** The handler's `name`, by default `Class.method`. */
  readonly handler: string;
  readonly attempt: number;
  /** After the retry policy. `lost`: the channel closed first, and the broker has the message back. */
  readonly outcome: OutcomeName | 'lost';
  /** Why the attempt failed. */
  readonly error: unknown;
}

export interface PoisonedMessage extends RecordedMessage {
  /** The queue where it failed. */
  readonly queue: string;
  readonly handler: string | undefined;
  readonly attempt: number;
  readonly reason: PoisonReason;
  /** The text of the failure. */
  readonly error: string;
}

interface Sending {
  readonly kind: 'publish' | 'call';
  readonly message: WireMessage;
  counts: boolean;
}

type Attempt = RecordedMessage & Pick<PoisonedMessage, 'queue' | 'handler' | 'attempt'>;

/** Keeps what the apps did on one named connection. */
export class Recorder implements Instrumentation {
  private sendings: Sending[] = [];
  private runs: HandledMessage[] = [];
  private parked: PoisonedMessage[] = [];
  /** Messages that were given up on, until the notice comes that says why. */
  private readonly awaitingNotice: Attempt[] = [];

  constructor(private readonly dialect: () => Dialect) {}

  sending(kind: Sending['kind'], message: OutgoingMessage): (error?: RabbitError) => void {
    const sending = { kind, message, counts: kind === 'call' };
    this.sendings.push(sending);
    return (error) => void (sending.counts ||= !error);
  }

  handling(
    { name }: WatchedHandler,
    contexts: readonly MessageContext[],
    payloads: readonly unknown[],
  ): AttemptInstrumentation {
    return {
      around: (call) => call(),
      end: (outcomes, error) => {
        for (const [at, ctx] of contexts.entries()) {
          const outcome = outcomes[at] ?? 'lost';
          const attempt = { ...this.attemptOf(ctx), handler: name, payload: payloads[at] };
          this.runs.push({
            ...attempt,
            outcome,
            error: outcome === 'ack' && contexts.length > 1 ? undefined : error,
          });
          if (outcome === 'poison') this.awaitingNotice.push(attempt);
        }
      },
    };
  }

  refused(handler: WatchedHandler | undefined, ctx: MessageContext, outcome: OutcomeName): void {
    if (outcome === 'poison') this.awaitingNotice.push({ ...this.attemptOf(ctx), handler: handler?.name });
  }

  noticed(notice: RabbitNotice): void {
    if (notice.type !== 'poisoned') return;
    const { queue, handler, messageId, attempt, reason, error } = notice;
    const isSameMessage = (other: Attempt): boolean =>
      other.queue === queue && other.properties.messageId === messageId;
    const at = this.awaitingNotice.findIndex(isSameMessage);
    const known = at >= 0 ? this.awaitingNotice.splice(at, 1)[0] : this.runs.findLast(isSameMessage);
    // A message that is parked as a crash loop is never opened.
    const unopened = { exchange: '', routingKey: queue, body: Buffer.alloc(0), properties: { messageId } };
    this.parked.push({ ...(known ?? this.dialect().read(unopened)), queue, handler, attempt, reason, error });
  }

  sent(kind: Sending['kind'], filter: unknown): RecordedMessage[] {
    const matches = this.matcher(filter);
    return this.sendings
      .filter((sending) => sending.kind === kind && sending.counts)
      .map(({ message }) => this.dialect().read(transmit(message), filter))
      .filter((sent) => matches({ ...sent, queue: sent.exchange === '' ? sent.routingKey : undefined }));
  }

  handled(filter: unknown): HandledMessage[] {
    return this.runs.filter(this.matcher(filter));
  }

  poisoned(filter: unknown): PoisonedMessage[] {
    return this.parked.filter(this.matcher(filter));
  }

  clear(): void {
    this.sendings = [];
    this.runs = [];
    this.parked = [];
  }

  private matcher(
    filter: unknown,
  ): (record: RecordedMessage & { queue?: string; handler?: string }) => boolean {
    if (filter === undefined) return () => true;
    if (typeof filter === 'string')
      return ({ queue, exchange, handler }) =>
        [queue, exchange, handler].includes(filter) || exchange === broadcastExchange(filter);
    if (!isContract(filter))
      throw new TypeError('Filter by a contract, or by the name of a queue, an exchange or a handler');
    const { exchange, routingKey } = this.dialect().target(filter);
    return (record) =>
      exchange === ''
        ? record.queue === routingKey || record.exchange === broadcastExchange(routingKey)
        : record.exchange === exchange && record.routingKey === routingKey;
  }

  private attemptOf(ctx: MessageContext): Omit<Attempt, 'handler'> {
    const { exchange, routingKey, raw: body, properties, queue, attempt } = ctx;
    return { ...this.dialect().read({ exchange, routingKey, body, properties }), queue, attempt };
  }
}
