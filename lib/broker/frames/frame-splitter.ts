import { FRAME_END, FRAME_HEAD_BYTES, FRAME_OVERHEAD } from './frame-layout.js';

/** Gets one whole frame, from `start` to just past its end byte. The bytes are overwritten after the call. */
export type FrameSink = (bytes: Buffer, start: number, end: number) => void;

/** RabbitMQ passes on a header frame as large as its publisher wrote it, so the negotiated size is no limit. */
const MAX_PAYLOAD_BYTES = 64 * 1024 * 1024;
/** The room for an unfinished frame is kept for the next one, up to this size. */
const MAX_KEPT_BYTES = 256 * 1024;
const NO_BYTES = Buffer.alloc(0);

/** Cuts what a socket reads into frames. Only a frame that spans reads is copied. */
export class FrameSplitter {
  /** Holds the start of the frame that the last read left unfinished. It grows only as bytes arrive. */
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
