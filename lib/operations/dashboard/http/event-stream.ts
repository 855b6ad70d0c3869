import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { onAbort } from '../../../primitives/waiting.js';
import type { OperationEvent } from './protocol.js';
import { toJson, writeHead } from './replies.js';

/** A client that reads nothing for this long is dropped, since its operation holds a poison queue. */
const STALLED_CLIENT_MS = 30_000;

/** A reply of one JSON value on each line, written while an operation runs. */
export class EventStream {
  private readonly closed = new AbortController();

  constructor(private readonly response: ServerResponse) {
    if (response.destroyed) this.closed.abort();
    response.once('close', () => this.closed.abort());
    writeHead(response, 200, {
      'content-type': 'application/x-ndjson; charset=utf-8',
      // These ask compression middleware and nginx to pass each line on at once.
      'cache-control': 'no-store, no-transform',
      'x-accel-buffering': 'no',
    });
  }

  /** Aborts when the client has gone. */
  get signal(): AbortSignal {
    return this.closed.signal;
  }

  /** Drops the event if the client is behind. */
  offer(event: OperationEvent<unknown>): void {
    if (!this.response.writableNeedDrain) this.write(event);
  }

  /** Resolves when the client is ready for more, or has gone. `stop` drops a client that is behind. */
  async send(event: OperationEvent<unknown>, stop: AbortSignal): Promise<void> {
    if (this.write(event)) return;
    const drop = (): void => void this.response.destroy();
    const timer = setTimeout(drop, stop.aborted ? 0 : STALLED_CLIENT_MS);
    const unwatch = onAbort(stop, drop);
    try {
      await once(this.response, 'drain', { signal: this.signal });
    } catch {
      this.closed.abort();
    } finally {
      clearTimeout(timer);
      unwatch();
    }
  }

  end(event: OperationEvent<unknown>): void {
    this.write(event);
    this.response.end();
  }

  private write(event: OperationEvent<unknown>): boolean {
    return this.signal.aborted || this.response.write(`${toJson(event)}\n`);
  }
}
