import { randomUUID } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import { onAbort } from '../../../primitives/waiting.js';
import { WaitGroup } from '../../../primitives/wait-group.js';
import type { PoisonProgress } from '../../../poison/poison-options.js';
import { EventStream } from '../http/event-stream.js';
import { failureOf, Refusal } from '../http/refusal.js';
import type { RunningWrite } from '../http/protocol.js';

export interface OperationInfo extends Pick<RunningWrite, 'verb' | 'connection' | 'queue' | 'by'> {
  readonly poisonQueue: string;
  readonly isWrite: boolean;
}

export interface OperationControls {
  readonly signal: AbortSignal;
  readonly onProgress: (progress: PoisonProgress) => void;
  /** Sends one exported line, and resolves when the client is ready for the next. */
  readonly sendLine: (line: string) => Promise<void>;
}

interface Running extends OperationInfo {
  readonly stop: AbortController;
  progress: PoisonProgress;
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

  writes(): RunningWrite[] {
    return [...this.running]
      .filter(([, { isWrite }]) => isWrite)
      .map(([id, { verb, connection, queue, by, progress }]) => ({
        id,
        verb,
        connection,
        queue,
        by,
        ...progress,
      }));
  }

  /** Streams progress and the outcome to the client, and ends as `work` does. */
  async run<T>(
    info: OperationInfo,
    response: ServerResponse,
    work: (controls: OperationControls) => Promise<T>,
  ): Promise<T> {
    this.admit(info);
    const stream = new EventStream(response);
    const id = randomUUID();
    const operation: Running = { ...info, stop: new AbortController(), progress: { read: 0, total: 0 } };
    if (stream.signal.aborted) operation.stop.abort();
    const unwatch = onAbort(stream.signal, () => operation.stop.abort());
    const report = (): void => stream.offer({ type: 'progress', id, ...operation.progress });
    // Progress is sent even when there is none, which keeps proxies from closing an idle reply.
    const timer = setInterval(report, PROGRESS_EVERY_MS);
    this.running.set(id, operation);
    this.unfinished.add();
    try {
      report();
      const result = await work({
        signal: operation.stop.signal,
        onProgress: ({ read, total }) => void (operation.progress = { read, total }),
        sendLine: (line) => stream.send({ type: 'line', line }, operation.stop.signal),
      });
      stream.end({ type: 'result', result });
      return result;
    } catch (error) {
      const { code, message } = failureOf(error);
      stream.end({ type: 'failure', code, message });
      throw error;
    } finally {
      clearInterval(timer);
      unwatch();
      this.running.delete(id);
      this.unfinished.remove();
    }
  }

  stop(id: string): void {
    const operation = this.running.get(id);
    if (!operation)
      throw new Refusal(404, 'NOT_FOUND', 'The operation has ended, or runs on another instance');
    operation.stop.abort();
  }

  /** Stops every operation, and resolves when each has put its messages back. */
  async close(): Promise<void> {
    this.isClosed = true;
    for (const { stop } of this.running.values()) stop.abort();
    await this.unfinished.whenZero();
  }

  /** Reads take turns. A write may run for minutes, so whoever comes during one is told instead of kept waiting. */
  private admit({ connection, poisonQueue }: OperationInfo): void {
    if (this.isClosed) throw new Refusal(503, 'CLOSED', 'The server is shutting down');
    const write = [...this.running.values()].find(
      (other) => other.isWrite && other.connection === connection && other.poisonQueue === poisonQueue,
    );
    if (write) {
      const what = `Another operation (${write.verb}, by ${write.by}) is running on "${poisonQueue}"`;
      throw new Refusal(409, 'BUSY', `${what}; try again when it has ended`);
    }
    if (this.running.size >= MAX_RUNNING)
      throw new Refusal(429, 'BUSY', `${MAX_RUNNING} operations are running; try again in a moment`);
  }
}
