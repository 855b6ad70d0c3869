import { randomFillSync } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { onAbort } from './async.js';
import { ignore } from './errors.js';

/** The longest delay of a Node timer, about 24.8 days. */
export const MAX_DELAY_MS = 2 ** 31 - 1;

export interface Timer {
  cancel(): void;
  /** Lets the process exit while this timer is pending. */
  unref(): Timer;
}

/**
 * The library's only source of time and randomness. This class gives the system's. The test kit and the tests
 * override the first seven methods, on which the others are built.
 */
export class Clock {
  /** Whether this time differs from the real one, so that it has to stand in for the database's too. */
  readonly isVirtual: boolean = false;

  /** The time in epoch milliseconds, for dates that another process reads. This time can jump. */
  now(): number {
    return Date.now();
  }

  /** Milliseconds since an arbitrary start, for measuring durations. The count never goes back. */
  elapsed(): number {
    return performance.now();
  }

  after(delayMs: number, wake: () => void): Timer {
    return new SystemTimer(setTimeout(wake, delayMs), clearTimeout);
  }

  /** Calls `wake` on the event loop's next turn, after pending I/O. */
  soon(wake: () => void): Timer {
    return new SystemTimer(setImmediate(wake), clearImmediate);
  }

  /** A number from 0 up to 1, for jitter and never for secrets. */
  random(): number {
    return Math.random();
  }

  /** A random UUID. */
  newId(): string {
    return newUuid();
  }

  /**
   * The clock of the pauses that hold up messages, such as retry delays, rate limits and scheduled outbox rows.
   * The test kit skips these pauses, and never a deadline. The kit takes `queue` to be idle while one is pending.
   */
  delays(_queue?: string): Clock {
    return this;
  }

  /**
   * As `after`, for a date that holds up no message, such as a recurring job's next run. On the clock of delays, the
   * test kit's `advance` stops at an alarm, and `skipDelays` passes it by, since there is always another.
   */
  alarm(delayMs: number, wake: () => void): Timer {
    return this.after(delayMs, wake);
  }

  /** Calls `tick` each time that `intervalMs` has passed. */
  every(intervalMs: number, tick: () => void): Timer {
    let keepsProcess = true;
    const wake = (): void => {
      next = this.after(intervalMs, wake);
      if (!keepsProcess) next.unref();
      tick();
    };
    let next = this.after(intervalMs, wake);
    const timer: Timer = {
      cancel: () => next.cancel(),
      unref: () => {
        keepsProcess = false;
        next.unref();
        return timer;
      },
    };
    return timer;
  }

  /** Resolves after `delayMs`, or as soon as `signal` aborts. */
  sleep(delayMs: number, signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        timer.cancel();
        unwatch();
        resolve();
      };
      const timer = this.after(delayMs, wake);
      const unwatch = signal ? onAbort(signal, wake) : ignore;
    });
  }

  /** Ends as `work` does or, after `timeoutMs`, as `late` does. */
  within<T>(work: PromiseLike<T>, timeoutMs: number, late: () => T): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const timer = this.after(timeoutMs, () => resolve(Promise.resolve().then(late)));
      void Promise.resolve(work)
        .then(resolve, reject)
        .finally(() => timer.cancel());
    });
  }
}

export class SystemTimer<Handle extends { unref(): unknown }> implements Timer {
  constructor(
    private readonly handle: Handle,
    private readonly clear: (handle: Handle) => void,
  ) {}

  cancel(): void {
    this.clear(this.handle);
  }

  unref(): Timer {
    this.handle.unref();
    return this;
  }
}

const BATCH = 128;
const [UUID_BYTES, UUID_CHARS] = [16, 36];
const HEX = Buffer.from('0123456789abcdef');
/** Where the two digits of each byte stand in the text. */
const PLACES = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];

const random = Buffer.alloc(BATCH * UUID_BYTES);
const text = Buffer.alloc(BATCH * UUID_CHARS, '-');
let used: number = BATCH;

/**
 * A random UUID (version 4) for a message. `randomUUID` gives a tree of twenty joined strings, which takes ten
 * times the memory and has to be flattened before it is written or used as a key.
 */
function newUuid(): string {
  if (used === BATCH) refill();
  const start = used++ * UUID_CHARS;
  return text.toString('latin1', start, start + UUID_CHARS);
}

function refill(): void {
  randomFillSync(random);
  for (let id = 0; id < BATCH; id++) {
    for (let index = 0; index < UUID_BYTES; index++) {
      let byte = random[id * UUID_BYTES + index]!;
      if (index === 6) byte = (byte & 0x0f) | 0x40;
      if (index === 8) byte = (byte & 0x3f) | 0x80;
      const at = id * UUID_CHARS + PLACES[index]!;
      text[at] = HEX[byte >> 4]!;
      text[at + 1] = HEX[byte & 0x0f]!;
    }
  }
  used = 0;
}
