// The numbers of AMQP 0-9-1 that the fast path needs.

export const Frame = { method: 1, header: 2, body: 3 } as const;
export const FRAME_END = 0xce;
/** A frame's type, channel and size. Its payload follows, and then its end byte. */
export const FRAME_HEAD_BYTES = 7;
export const FRAME_OVERHEAD = FRAME_HEAD_BYTES + 1;

export const BASIC_CLASS = 60;
const basic = (method: number): number => (BASIC_CLASS << 16) | method;
/** The methods of the class `basic`, each with the class in its upper half. */
export const Basic = {
  publish: basic(40),
  return: basic(50),
  deliver: basic(60),
  getOk: basic(71),
  getEmpty: basic(72),
  ack: basic(80),
  nack: basic(120),
} as const;
export const CONNECTION_START_OK = (10 << 16) | 11;

/** The bit that says a property is present. The values follow in this order. */
export const Flag = {
  contentType: 1 << 15,
  contentEncoding: 1 << 14,
  headers: 1 << 13,
  deliveryMode: 1 << 12,
  priority: 1 << 11,
  correlationId: 1 << 10,
  replyTo: 1 << 9,
  expiration: 1 << 8,
  messageId: 1 << 7,
  timestamp: 1 << 6,
  type: 1 << 5,
  userId: 1 << 4,
  appId: 1 << 3,
  clusterId: 1 << 2,
} as const;

/** Gets one whole frame, from `start` to just past its end byte. The bytes are overwritten after the call. */
type FrameSink = (bytes: Buffer, start: number, end: number) => void;

/** RabbitMQ passes on a header frame as large as its publisher wrote it, so the negotiated size is no limit. */
const MAX_PAYLOAD_BYTES = 64 * 1024 * 1024;
/** The room for an unfinished frame is kept for the next one, up to this size. */
const MAX_KEPT_BYTES = 256 * 1024;
export const NO_BYTES = Buffer.alloc(0);

/** Cuts what a socket reads into frames. Only a frame that spans reads is copied. */
export class FrameSplitter {
  /** Holds the start of the frame that the last read left unfinished, and grows only as bytes arrive. */
  private partial: Buffer = NO_BYTES;
  private filled: number = 0;

  constructor(private readonly sink: FrameSink) {}

  /** Returns how many frames ended. Throws on bytes that are no frame. */
  feed(bytes: Buffer, length: number): number {
    let frames = 0;
    let at = 0;
    while (at < length) {
      const isHeadWhole = this.filled === 0 && length - at >= FRAME_HEAD_BYTES;
      const end = isHeadWhole ? at + frameSize(bytes, at) : Infinity;
      if (end <= length) {
        this.emit(bytes, at, end);
        at = end;
        frames++;
      } else {
        at = this.keep(bytes, at, Math.min(length, at + this.missing()));
        if (this.missing() > 0) continue;
        const { partial, filled } = this;
        this.filled = 0;
        if (partial.length > MAX_KEPT_BYTES) this.partial = NO_BYTES;
        this.emit(partial, 0, filled);
        frames++;
      }
    }
    return frames;
  }

  /** How many bytes the unfinished frame lacks, or its head while the size is not known. */
  private missing(): number {
    return (this.filled < FRAME_HEAD_BYTES ? FRAME_HEAD_BYTES : frameSize(this.partial, 0)) - this.filled;
  }

  private keep(bytes: Buffer, start: number, end: number): number {
    const needed = this.filled + end - start;
    if (needed > this.partial.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(needed, 2 * this.partial.length, 1024));
      this.partial.copy(larger, 0, 0, this.filled);
      this.partial = larger;
    }
    this.filled += bytes.copy(this.partial, this.filled, start, end);
    return end;
  }

  private emit(bytes: Buffer, start: number, end: number): void {
    if (bytes[end - 1] !== FRAME_END) throw new Error('A frame came without its end byte');
    this.sink(bytes, start, end);
  }
}

function frameSize(bytes: Buffer, at: number): number {
  const payload = bytes.readUInt32BE(at + 3);
  if (payload <= MAX_PAYLOAD_BYTES) return payload + FRAME_OVERHEAD;
  throw new Error(`A frame of ${payload} bytes came, and the limit is ${MAX_PAYLOAD_BYTES}`);
}

const KIB = 1024;
/** Frames to read at once: about 16 small deliveries, so that their acks leave while more arrive. */
const FRAMES_PER_READ = 48;

/**
 * The memory that a socket reads into. Acks and replies leave only when all that one read brought has been handled, so small messages
 * are read a few at a time, and the broker need not wait for the client to finish a whole prefetch.
 */
export class ReadBuffer {
  /** Several frames of a large body fit, so that few of them span two reads and are copied twice. */
  readonly bytes: Buffer = Buffer.allocUnsafeSlow(512 * KIB);
  /** The part of `bytes`, from its start, that the next read may fill. */
  next: Buffer = this.bytes;
  private readonly starts: readonly Buffer[] = [8, 16, 32, 64, 128].map((kib) =>
    this.bytes.subarray(0, kib * KIB),
  );

  /** Sizes the next read by the last, in which `frames` frames ended. */
  fitTo(length: number, frames: number): void {
    const wanted = (length / frames) * FRAMES_PER_READ;
    this.next = this.starts.find((start) => start.length >= wanted) ?? this.bytes;
  }
}
