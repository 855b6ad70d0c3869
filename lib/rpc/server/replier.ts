import { NO_NEEDS } from '../../broker/topology/declaration.js';
import type { OutgoingMessage } from '../../messages/message.js';
import { type RabbitError, RpcError } from '../../primitives/errors.js';
import type { BufferLimit } from '../../publishing/sending/pending-publish.js';
import type { Sender } from '../../publishing/sending/sender.js';
import { type DirectWriter, isDirectReply } from '../wire/direct-replies.js';
import { type ReplyDeps, VALUE_OVERHEAD_BYTES } from '../wire/reply-format.js';
import type { ControlChannel } from './open-call.js';

/** What the RPC handlers of one connection work with. */
export interface RpcServerDeps extends ReplyDeps {
  /** Sends the replies that go to a queue. */
  readonly confirmed: Sender;
  readonly writer: DirectWriter;
  /** Writes the replies of cancellable calls, which must stay in order with their control messages. */
  readonly controlChannel: ControlChannel;
}

/** How much may be unwritten for requests that are already acked. More would cost memory and gain no speed. */
const MAX_AHEAD = { count: 1000, bytes: 4 * 1024 * 1024 };

/**
 * Whether the request may be acked before this reply is written. When it may not, the request keeps its slot,
 * so a slow link or an alarm stops new work instead of filling the memory with replies.
 */
export function canRunAhead(deps: RpcServerDeps, { routingKey, body }: OutgoingMessage): boolean {
  const { writer, controlChannel, bufferLimit } = deps;
  const count = writer.unwritten.count + controlChannel.writer.unwritten.count;
  const bytes = writer.unwritten.bytes + controlChannel.writer.unwritten.bytes + body.length;
  return (
    isDirectReply(routingKey) &&
    count < Math.min(MAX_AHEAD.count, bufferLimit.maxCount) &&
    bytes <= Math.min(MAX_AHEAD.bytes, bufferLimit.maxBytes)
  );
}

/**
 * Sends a reply to where its request asked for it. `done` is called once: for a queue when the reply is confirmed
 * and routed, else when it is written.
 */
export function sendReply(
  deps: RpcServerDeps,
  message: OutgoingMessage,
  isControlled: boolean,
  done: (error?: RabbitError) => void,
): void {
  const { writer, controlChannel, confirmed, timeoutMs } = deps;
  if (isDirectReply(message.routingKey)) (isControlled ? controlChannel.writer : writer).write(message, done);
  else confirmed.submit({ message, needs: NO_NEEDS, timeoutMs, done });
}

/** Counts the values that one request has been sent, and decides how many more may wait. */
export class ReplyStream {
  /** The sequence number of the next reply. */
  sentCount: number = 0;
  /** The last reply is on its way, so a value that was still being prepared must not follow it. */
  isEnded: boolean = false;
  private sentBytes: number = 0;

  constructor(
    private readonly bufferLimit: BufferLimit,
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
   * The failure of a stream whose observable has this many values waiting, if they are too many. The values are not encoded
   * yet, so each is taken to have the mean size of those sent. Without flow control no reader holds the stream up, so
   * a burst of any length, as from an array, is let through.
   */
  overflow(waitingCount: number): RpcError | undefined {
    const { maxCount: maxBuffered, maxBytes: maxBufferedBytes } = this.bufferLimit;
    const meanBytes = this.sentCount === 0 ? 0 : this.sentBytes / this.sentCount + VALUE_OVERHEAD_BYTES;
    const isTooMany = this.hasFlowControl && waitingCount > maxBuffered;
    if (!isTooMany && waitingCount * meanBytes <= maxBufferedBytes) return undefined;
    const cap = isTooMany ? `maxBuffered is ${maxBuffered}` : `maxBufferedBytes is ${maxBufferedBytes}`;
    const backlog = `the handler's observable is ${waitingCount} values ahead of the caller, and ${cap}`;
    return new RpcError('STREAM_OVERFLOW', `${backlog}; return an async iterable, which can be slowed`);
  }
}
