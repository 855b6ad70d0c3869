import type { Deadline } from '../../primitives/deadlines.js';
import { ignore } from '../../primitives/waiting.js';
import { leave } from '../../primitives/fifo.js';
import { callerMessage, type ControlOffer, type ServerHandle } from '../wire/control.js';
import type { DirectWriter } from '../wire/direct-writer.js';
import type { RpcDeps } from '../wire/rpc-deps.js';

/** Credit is sent each time this part of the window has been read, so that the server seldom has to wait for it. */
const CREDITS_PER_WINDOW = 4;

export function cancelAt(server: ServerHandle, writer: DirectWriter, isTimeout: boolean = false): void {
  // If the cancel is lost, the server still stops, when the keep-alives do.
  writer.write(callerMessage(server, { type: 'cancel', isTimeout }), ignore);
}

/** The caller's half of a cancellable call: it sends the keep-alives, the credit and the cancel. */
export class CallControl {
  /** There are several when an exchange routed the request to several queues, or the broker delivered it again. */
  private readonly servers = new Map<string, ServerHandle>();
  /** How many values the server has been allowed in all. */
  private limit: number | undefined;
  private readCount: number = 0;
  private nextKeepAlive: Deadline | undefined;
  private unwrittenCount: number = 0;
  private isSendDue: boolean = false;

  constructor(
    private readonly offer: ControlOffer,
    private readonly deps: RpcDeps,
  ) {
    this.limit = offer.window;
  }

  get isOpen(): boolean {
    return this.servers.size > 0;
  }

  opened(server: ServerHandle): void {
    const isFirst = this.servers.size === 0;
    this.servers.set(server.id, server);
    // A later opening follows a lost channel, which may have swallowed a credit.
    if (isFirst) this.scheduleKeepAlive();
    else this.send();
  }

  /** Whether the server is silent only because it may send no more. */
  isOutOfCredit(receivedCount: number): boolean {
    return this.isOpen && receivedCount === this.limit;
  }

  /** The reader has taken a value. */
  valueRead(): void {
    const { window } = this.offer;
    if (window === undefined || this.limit === undefined) return;
    const limit = ++this.readCount + window;
    if (limit - this.limit < window / CREDITS_PER_WINDOW) return;
    this.limit = limit;
    this.send();
  }

  /** After the last reply, a lone server needs no cancel. */
  close(ending: 'answered' | 'timed-out' | 'abandoned'): void {
    leave(this.nextKeepAlive);
    if (ending !== 'answered' || this.servers.size > 1)
      for (const server of this.servers.values()) cancelAt(server, this.deps.writer, ending === 'timed-out');
    this.servers.clear();
  }

  expire(): void {
    this.scheduleKeepAlive();
    this.send();
  }

  private scheduleKeepAlive(): void {
    this.nextKeepAlive = this.deps.deadlines.set(Math.ceil(this.offer.timeoutMs / 3), this);
  }

  /** Each keep-alive states the whole limit, so those that fall due while one is unwritten become one. */
  private send(): void {
    this.isSendDue = this.unwrittenCount > 0;
    if (this.isSendDue) return;
    this.unwrittenCount = this.servers.size;
    for (const server of this.servers.values()) {
      this.deps.writer.write(callerMessage(server, { type: 'keep-alive', limit: this.limit }), () => {
        if (--this.unwrittenCount === 0 && this.isSendDue) this.send();
      });
    }
  }
}
