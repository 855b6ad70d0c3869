import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { PoisonProgress } from '../../poison/poison-options.js';
import { onAbort, WaitGroup } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { failureOf, HttpError, toJson, writeHead } from './http.js';
import type { OperationEvent, RunningWrite } from './protocol.js';

interface OperationInfo extends Pick<RunningWrite, 'verb' | 'connection' | 'queue' | 'by'> {
  readonly poisonQueue: string;
  readonly isWrite: boolean;
}

export interface OperationControls {
  readonly signal: AbortSignal;
  readonly onProgress: (progress: PoisonProgress) => void;
  /** From now on, each report of progress carries what `partial` gives: the result as far as it is known. */
  readonly showPartial: (partial: () => unknown) => void;
  /** Sends one exported line, and resolves when the client is ready for the next. */
  readonly sendLine: (line: string) => Promise<void>;
}

interface Running extends OperationInfo {
  readonly stop: AbortController;
  progress: PoisonProgress;
  /** Why it was stopped, for the operator who started it. */
  stoppedBy?: string;
}

/** Each operation holds a window of messages in memory, so their number is capped. */
const MAX_RUNNING = 8;
const PROGRESS_EVERY_MS = 250;

/**
 * The operations that are reading poison queues. Each belongs to the request that started it, and reports in that
 * request's reply, so it works behind a load balancer. It stops when its client goes away.
 */
export class Operations {
  private readonly running = new Map<string, Running>();
  private readonly unfinished = new WaitGroup();
  private isClosed: boolean = false;

  constructor(private readonly clock: Clock) {}

  writes(): RunningWrite[] {
    return [...this.running].flatMap(([id, { isWrite, verb, connection, queue, by, progress }]) =>
      isWrite ? { id, verb, connection, queue, by, ...progress } : [],
    );
  }

  /** Streams progress and the outcome to the client, and ends as `work` does. */
  async run<T>(
    info: OperationInfo,
    response: ServerResponse,
    work: (controls: OperationControls) => Promise<T>,
  ): Promise<T> {
    this.admit(info);
    const stream = new EventStream(response, this.clock);
    const id = this.clock.newId();
    const operation: Running = { ...info, stop: new AbortController(), progress: { read: 0, total: 0 } };
    if (stream.signal.aborted) operation.stop.abort();
    const unwatch = onAbort(stream.signal, () => operation.stop.abort());
    let partial: (() => unknown) | undefined;
    const report = (): void =>
      stream.offer(() => ({ type: 'progress', id, ...operation.progress, partial: partial?.() }));
    // Progress is sent even when there is none, which keeps proxies from closing an idle reply.
    const timer = this.clock.every(PROGRESS_EVERY_MS, report);
    this.running.set(id, operation);
    this.unfinished.add();
    try {
      report();
      const result = await work({
        signal: operation.stop.signal,
        onProgress: ({ read, total }) => void (operation.progress = { read, total }),
        showPartial: (given) => void (partial = given),
        sendLine: (line) => stream.send({ type: 'line', line }, operation.stop.signal),
      });
      partial = undefined;
      report();
      stream.end({ type: 'result', result });
      return result;
    } catch (error) {
      const { code, message } = failureOf(error);
      const who = code === 'ABORTED' && operation.stoppedBy;
      stream.end({
        type: 'failure',
        hasBegun: operation.progress.read > 0,
        code,
        message: who ? message.replace(/interrupted/, `stopped by ${who}`) : message,
      });
      throw error;
    } finally {
      timer.cancel();
      unwatch();
      this.running.delete(id);
      this.unfinished.remove();
    }
  }

  stop(id: string, by: string): void {
    const operation = this.running.get(id);
    if (!operation)
      throw new HttpError(404, 'NOT_FOUND', 'The operation has ended, or runs on another instance');
    operation.stoppedBy ??= by;
    operation.stop.abort();
  }

  /** Stops every operation, and resolves when each has put its messages back. */
  async close(): Promise<void> {
    this.isClosed = true;
    for (const id of this.running.keys()) this.stop(id, "the server's shutdown");
    await this.unfinished.whenZero();
  }

  /** Reads take turns. A write may run for minutes, so whoever comes during one is told instead of kept waiting. */
  obstacleOn(connection: string, poisonQueue: string): string | undefined {
    const write = [...this.running.values()].find(
      (other) => other.isWrite && other.connection === connection && other.poisonQueue === poisonQueue,
    );
    const what = write && `Another operation (${write.verb}, by ${write.by}) is running on "${poisonQueue}"`;
    return what && `${what}; try again when it has ended`;
  }

  private admit({ connection, poisonQueue }: OperationInfo): void {
    if (this.isClosed) throw new HttpError(503, 'CLOSED', 'The server is shutting down');
    const obstacle = this.obstacleOn(connection, poisonQueue);
    if (obstacle) throw new HttpError(409, 'BUSY', obstacle);
    if (this.running.size >= MAX_RUNNING)
      throw new HttpError(429, 'BUSY', `${MAX_RUNNING} operations are running; try again in a moment`);
  }
}

/** A client that reads nothing for this long is dropped, since its operation holds a poison queue. */
const STALLED_CLIENT_MS = 30_000;

/** A reply of one JSON value on each line, written while an operation runs. */
class EventStream {
  private readonly closed = new AbortController();
  /** Aborts when the client has gone. */
  readonly signal: AbortSignal = this.closed.signal;

  constructor(
    private readonly response: ServerResponse,
    private readonly clock: Clock,
  ) {
    if (response.destroyed) this.closed.abort();
    response.once('close', () => this.closed.abort());
    writeHead(response, 200, {
      'content-type': 'application/x-ndjson; charset=utf-8',
      // The next two headers ask compression middleware and nginx to pass each line on at once.
      'cache-control': 'no-store, no-transform',
      'x-accel-buffering': 'no',
    });
  }

  /** Makes no event while the client is behind. */
  offer(event: () => OperationEvent<unknown>): void {
    if (!this.response.writableNeedDrain) this.write(event());
  }

  /** Resolves when the client is ready for more, or has gone. `stop` drops a client that is behind. */
  async send(event: OperationEvent<unknown>, stop: AbortSignal): Promise<void> {
    if (this.write(event)) return;
    const drop = (): void => void this.response.destroy();
    const timer = this.clock.after(stop.aborted ? 0 : STALLED_CLIENT_MS, drop);
    const unwatch = onAbort(stop, drop);
    try {
      await once(this.response, 'drain', { signal: this.signal });
    } catch {
      this.closed.abort();
    } finally {
      timer.cancel();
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
