import type { Socket } from 'node:net';

const SLAB_BYTES = 128 * 1024;
/** Copying more than this costs more than a piece of its own in a vectored write. */
const MAX_COPIED_BYTES = 8 * 1024;
/** This much is written before the tick ends, so that the broker can start while more frames are encoded. */
const EARLY_WRITE_BYTES = 16 * 1024;
/** The same for large bodies, where the smaller limit would mean one system call for each message. */
const EARLY_WRITE_UNCOPIED_BYTES = 128 * 1024;

/** Gathers the frames of one tick, in order, for as few socket writes as keep the broker busy. */
export class WriteBatch {
  /** After `reserve`, write here from `end` on, and move `end` past what was written. */
  slab: Buffer = Buffer.allocUnsafeSlow(SLAB_BYTES);
  end: number = 0;
  private start: number = 0;
  private pieces: Buffer[] = [];
  private copiedBytes: number = 0;
  private uncopiedBytes: number = 0;
  private isDue: boolean = false;

  constructor(private readonly socket: Socket) {}

  get hasRoom(): boolean {
    return !this.socket.writableNeedDrain;
  }

  reserve(bytes: number): void {
    if (!this.isDue) process.nextTick(this.flush);
    this.isDue = true;
    if (this.end + bytes <= this.slab.length) return;
    // A slab is never used twice, since the socket may still hold parts of it.
    this.cut();
    this.slab = Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, bytes));
    this.start = this.end = 0;
  }

  /** A large buffer is not copied, so it must not change afterwards. */
  append(bytes: Buffer): void {
    const isSmall = bytes.length <= MAX_COPIED_BYTES;
    this.reserve(isSmall ? bytes.length : 0);
    if (isSmall) {
      this.slab.set(bytes, this.end);
      this.end += bytes.length;
    } else {
      this.cut();
      this.pieces.push(bytes);
      this.uncopiedBytes += bytes.length;
    }
  }

  /** Call this between frames only, since heartbeats are written to the socket directly. */
  flushIfLarge(): void {
    const copied = this.copiedBytes + this.end - this.start;
    if (copied >= EARLY_WRITE_BYTES || this.uncopiedBytes >= EARLY_WRITE_UNCOPIED_BYTES) this.write();
  }

  readonly flush = (): void => {
    this.isDue = false;
    this.write();
  };

  private write(): void {
    this.cut();
    const { pieces, socket } = this;
    this.pieces = [];
    this.copiedBytes = this.uncopiedBytes = 0;
    if (!socket.writable) return;
    if (pieces.length > 1) socket.cork();
    for (const piece of pieces) socket.write(piece);
    if (pieces.length > 1) socket.uncork();
  }

  private cut(): void {
    if (this.end > this.start) this.pieces.push(this.slab.subarray(this.start, this.end));
    this.copiedBytes += this.end - this.start;
    this.start = this.end;
  }
}
