import type { MessageProperties } from '../../messages/message.js';
import { onAbort } from '../../primitives/async.js';
import type { Deadline } from '../../primitives/deadlines.js';
import type { SenderPolicy } from '../../publishing/sending/channel-pool.js';
import { type CallerMessage, type ControlOffer, openingMessage, readCallerMessage } from '../wire/control.js';
import { DirectWriter, type DirectWriterDeps } from '../wire/direct-replies.js';

interface OpenCallEvents {
  /** How many values have been sent. */
  sentCount(): number;
  /** At most one of these three is called, and the call is closed by then. */
  cancelled(): void;
  callerTimedOut(): void;
  callerSilent(): void;
}

/** An opening that itself makes the broker close the channel, as for a missing permission, must not loop. */
const MAX_UNANSWERED_OPENINGS = 3;

/** The server's half of a cancellable call, which opens the call, watches the keep-alives and holds the credit. */
export class OpenCall {
  /** Set until the socket has taken the latest opening. */
  unwrittenOpening: Promise<void> | undefined;
  private readonly id: string;
  /** How many values may be sent in all. */
  private limit: number;
  private silence: Deadline | undefined;
  private unansweredOpenings: number = 0;
  private onCredit: (() => void) | undefined;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly request: MessageProperties,
    private readonly queue: string | undefined,
    readonly offer: ControlOffer,
    private readonly signal: AbortSignal,
    private readonly events: OpenCallEvents,
    private readonly channel: ControlChannel,
  ) {
    this.id = channel.deps.clock.newId();
    this.limit = offer.window ?? Infinity;
  }

  start(): void {
    this.channel.calls.set(this.id, this);
    this.unwatch = onAbort(this.signal, () => this.close());
    this.restartSilence();
    this.announce();
  }

  /** Tells the caller this server's address, which changes whenever the channel does. */
  announce(): void {
    if (++this.unansweredOpenings > MAX_UNANSWERED_OPENINGS) return;
    const opening = { id: this.id, sequence: this.events.sentCount(), queue: this.queue };
    const message = openingMessage(this.request, opening);
    // If the opening is lost, no keep-alive comes, and the silence ends the call.
    const written: Promise<void> = new Promise((resolve) => this.channel.writer.write(message, resolve)).then(
      () => {
        if (this.unwrittenOpening === written) this.unwrittenOpening = undefined;
      },
    );
    this.unwrittenOpening = written;
  }

  heard(message: CallerMessage): void {
    if (message.type === 'cancel') {
      this.close();
      return message.isTimeout ? this.events.callerTimedOut() : this.events.cancelled();
    }
    this.unansweredOpenings = 0;
    this.restartSilence();
    this.limit = Math.max(this.limit, message.limit ?? 0);
    if (this.hasCredit) this.onCredit?.();
  }

  /** `undefined` when another value may be produced at once. The promise rejects when the attempt is aborted. */
  whenCredited(): Promise<void> | undefined {
    const { signal } = this;
    signal.throwIfAborted();
    if (this.hasCredit) return undefined;
    return new Promise((resolve, reject) => {
      const unwatch = onAbort(signal, () => reject(signal.reason));
      this.onCredit = () => {
        this.onCredit = undefined;
        unwatch();
        resolve();
      };
    });
  }

  expire(): void {
    this.close();
    this.events.callerSilent();
  }

  close(): void {
    this.channel.calls.delete(this.id);
    this.silence?.cancel();
    this.unwatch?.();
  }

  private get hasCredit(): boolean {
    return this.events.sentCount() < this.limit;
  }

  private restartSilence(): void {
    this.silence?.cancel();
    this.silence = this.channel.deps.deadlines.set(this.offer.timeoutMs, this);
  }
}

/**
 * The channel on which a server answers cancellable calls, opened for the first of them. The channel consumes direct
 * replies, which gives callers an address to write back to without a queue.
 */
export class ControlChannel {
  readonly writer: DirectWriter;
  /** The calls that are open, by their ids. */
  readonly calls = new Map<string, OpenCall>();

  constructor(readonly deps: DirectWriterDeps) {
    const policy: Partial<SenderPolicy> = {
      onDirectReply: ({ properties }) => this.route(properties),
      // Not at once, since the connection that is being lost may still look open.
      channelClosed: () => queueMicrotask(() => this.calls.forEach((call) => call.announce())),
    };
    // A shared pool would first try the exchange on another channel, which has no reply address.
    this.writer = new DirectWriter({ ...policy, channels: 'per-exchange' }, deps);
  }

  /** A message for a call that has ended, such as a cancel that crossed the reply, is dropped. */
  private route(properties: MessageProperties): void {
    const message = readCallerMessage(properties);
    if (message) this.calls.get(properties.correlationId ?? '')?.heard(message);
  }
}
