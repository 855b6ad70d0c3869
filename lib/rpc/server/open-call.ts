import type { MessageProperties } from '../../messages/message.js';
import type { Deadline, Deadlines } from '../../primitives/deadlines.js';
import { leave } from '../../primitives/fifo.js';
import { newId } from '../../primitives/new-id.js';
import { onAbort } from '../../primitives/waiting.js';
import { type CallerMessage, type ControlOffer, openingMessage } from '../wire/control.js';
import type { DirectWriter } from '../wire/direct-writer.js';

export interface OpenCallDeps {
  readonly writer: DirectWriter;
  readonly deadlines: Deadlines;
  /** The calls that are open, by their ids. */
  readonly calls: Map<string, OpenCall>;
}

export interface OpenCallEvents {
  /** How many values have been sent. */
  sentCount(): number;
  /** At most one of these three is called, and the call is closed by then. */
  cancelled(): void;
  callerTimedOut(): void;
  callerSilent(): void;
}

/** An opening that itself makes the broker close the channel, as for a missing permission, must not loop. */
const MAX_UNANSWERED_OPENINGS = 3;

/** The server's half of a cancellable call: it opens the call, watches the keep-alives and holds the credit. */
export class OpenCall {
  /** Set until the socket has taken the latest opening. */
  unwrittenOpening: Promise<void> | undefined;
  private readonly id: string = newId();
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
    private readonly deps: OpenCallDeps,
  ) {
    this.limit = offer.window ?? Infinity;
  }

  start(): void {
    this.deps.calls.set(this.id, this);
    this.unwatch = onAbort(this.signal, () => this.close());
    this.restartSilence();
    this.announce();
  }

  /** Tells the caller this server's address, which changes whenever the channel does. */
  announce(): void {
    if (++this.unansweredOpenings > MAX_UNANSWERED_OPENINGS) return;
    const message = openingMessage(this.request, {
      id: this.id,
      sequence: this.events.sentCount(),
      queue: this.queue,
    });
    // If the opening is lost, no keep-alive comes, and the silence ends the call.
    const written: Promise<void> = new Promise((resolve) => this.deps.writer.write(message, resolve)).then(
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
    this.deps.calls.delete(this.id);
    leave(this.silence);
    this.unwatch?.();
  }

  private get hasCredit(): boolean {
    return this.events.sentCount() < this.limit;
  }

  private restartSilence(): void {
    leave(this.silence);
    this.silence = this.deps.deadlines.set(this.offer.timeoutMs, this);
  }
}
