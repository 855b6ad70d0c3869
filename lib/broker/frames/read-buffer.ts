const KIB = 1024;
/** Frames to read at once: about 16 small deliveries, so that their acks leave while more arrive. */
const FRAMES_PER_READ = 48;

/**
 * The memory that a socket reads into. Acks and replies leave only when all that one read brought has been handled, so small messages
 * are read a few at a time, and the broker need not wait for the client to finish a whole prefetch.
 */
export class ReadBuffer {
  readonly bytes: Buffer = Buffer.allocUnsafeSlow(64 * KIB);
  /** The part of `bytes`, from its start, that the next read may fill. */
  next: Buffer = this.bytes;
  private readonly starts: readonly Buffer[] = [8, 16, 32].map((kib) => this.bytes.subarray(0, kib * KIB));

  /** Sizes the next read by the last, in which `frames` frames ended. */
  fitTo(length: number, frames: number): void {
    const wanted = (length / frames) * FRAMES_PER_READ;
    this.next = this.starts.find((start) => start.length >= wanted) ?? this.bytes;
  }
}
