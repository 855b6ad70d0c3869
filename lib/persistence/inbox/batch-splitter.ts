import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { errorText, hasCode } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';

/** Has the messages of one handler's failed batch run again in smaller ones, until the bad message fails alone. */
export class BatchSplitter {
  /** The attempts whose failure is known to be their own message's, and not their batch's. */
  readonly blamed = new WeakSet<MessageContext>();
  /** The bodies of the messages whose batch has been split, so that the log does not report each further split. */
  private readonly splitBodies = new WeakSet<Buffer>();

  constructor(
    private readonly handlerName: string,
    private readonly log: Pick<Log, 'warn'>,
  ) {}

  /** Halves find a bad message in few transactions. After a timeout each runs alone, since each half would take as long. */
  split(batch: readonly MessageContext[], error: unknown): Outcome {
    const { raw, queue, signal } = batch[0]!;
    const isInterrupted = signal.aborted && !hasCode(signal.reason, 'TIMEOUT');
    if (!isInterrupted && !this.splitBodies.has(raw)) {
      for (const ctx of batch) this.splitBodies.add(ctx.raw);
      this.log.warn(
        `${this.handlerName} on queue "${queue}" failed on a batch of ${batch.length} messages: ${errorText(error)}. ` +
          'Next: they run again in smaller batches, which spends no attempt.',
      );
    }
    return Outcome.inBatchesOf(signal.aborted ? 1 : Math.ceil(batch.length / 2), error);
  }
}
