import { FRAME_END, FRAME_HEAD_BYTES } from './frame-layout.js';

/** Gets one whole frame, from `start` to just past its end byte. Unless `isOwn`, the bytes are overwritten later. */
export type FrameSink = (bytes: Buffer, start: number, end: number, isOwn: boolean) => void;

/** Cuts what a socket reads into frames. Only a frame that spans reads is copied. */
export class FrameSplitter {
  private readonly head: Buffer = Buffer.alloc(FRAME_HEAD_BYTES);
  /** The frame that the last read left unfinished, or `head` while its size is unknown. */
  private partial: Buffer | undefined;
  private filled: number = 0;
  private emitted: number = 0;

  constructor(
    private readonly maxPayloadBytes: number,
    private readonly sink: FrameSink,
  ) {}

  /** Returns how many frames ended. Throws on bytes that are no frame. */
  feed(bytes: Buffer, length: number): number {
    this.emitted = 0;
    let at = 0;
    while (at < length) {
      if (this.partial) at = this.fill(this.partial, bytes, at, length);
      else if (length - at < FRAME_HEAD_BYTES) this.partial = this.head;
      else {
        const end = at + this.sizeAt(bytes, at);
        if (end > length) this.partial = Buffer.allocUnsafe(end - at);
        else {
          this.emit(bytes, at, end, false);
          at = end;
        }
      }
    }
    return this.emitted;
  }

  private fill(partial: Buffer, bytes: Buffer, at: number, length: number): number {
    const copied = bytes.copy(partial, this.filled, at, length);
    this.filled += copied;
    if (this.filled < partial.length) return length;
    if (partial === this.head) {
      this.partial = Buffer.allocUnsafe(this.sizeAt(partial, 0));
      this.partial.set(partial);
    } else {
      this.partial = undefined;
      this.filled = 0;
      this.emit(partial, 0, partial.length, true);
    }
    return at + copied;
  }

  private sizeAt(bytes: Buffer, at: number): number {
    const payload = bytes.readUInt32BE(at + 3);
    if (payload <= this.maxPayloadBytes) return FRAME_HEAD_BYTES + payload + 1;
    throw new Error(`A frame of ${payload} bytes came, and the limit is ${this.maxPayloadBytes}`);
  }

  private emit(bytes: Buffer, start: number, end: number, isOwn: boolean): void {
    if (bytes[end - 1] !== FRAME_END) throw new Error('A frame came without its end byte');
    this.emitted++;
    this.sink(bytes, start, end, isOwn);
  }
}
