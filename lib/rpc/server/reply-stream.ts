import { RpcError } from '../../primitives/errors.js';
import { type BufferCaps, VALUE_OVERHEAD_BYTES } from '../wire/buffer-caps.js';

/** Counts the values that one request has been sent, and decides how many more may wait. */
export class ReplyStream {
  /** The sequence number of the next reply. */
  sentCount: number = 0;
  /** The last reply is on its way, so a value that was still being prepared must not follow it. */
  isEnded: boolean = false;
  private sentBytes: number = 0;

  constructor(
    private readonly caps: BufferCaps,
    private readonly hasFlowControl: boolean,
  ) {}

  sent(bytes: number): void {
    this.sentCount++;
    this.sentBytes += bytes;
  }

  /** The broker never got the last value, so the failure that follows takes its sequence number. */
  unsent(bytes: number): void {
    this.sentCount--;
    this.sentBytes -= bytes;
  }

  /**
   * The failure of a stream whose observable has this many values waiting, if they are too many. They are not encoded
   * yet, so each is taken to have the mean size of those sent. Without flow control no reader holds the stream up, so
   * a burst of any length, as from an array, is let through.
   */
  overflow(waitingCount: number): RpcError | undefined {
    const { maxBuffered, maxBufferedBytes } = this.caps;
    const meanBytes = this.sentCount === 0 ? 0 : this.sentBytes / this.sentCount + VALUE_OVERHEAD_BYTES;
    const isTooMany = this.hasFlowControl && waitingCount > maxBuffered;
    if (!isTooMany && waitingCount * meanBytes <= maxBufferedBytes) return undefined;
    const cap = isTooMany ? `maxBuffered is ${maxBuffered}` : `maxBufferedBytes is ${maxBufferedBytes}`;
    const backlog = `the handler's observable is ${waitingCount} values ahead of the caller, and ${cap}`;
    return new RpcError('STREAM_OVERFLOW', `${backlog}; return an async iterable, which can be slowed`);
  }
}
