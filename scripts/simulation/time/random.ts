/** A stream of choices that depends only on its seed and its label. */
export class Random {
  private state: number;

  constructor(
    private readonly seed: number,
    private readonly label: string = '',
  ) {
    let state = mix(seed);
    for (let index = 0; index < label.length; index++) state = mix(state + label.charCodeAt(index));
    this.state = state;
  }

  /** An independent stream, so that one more draw in one part of a run changes no choice of another part. */
  fork(label: string): Random {
    return new Random(this.seed, `${this.label}/${label}`);
  }

  /** From 0 up to 1. */
  next(): number {
    this.state = (this.state + 0x9e3779b9) | 0;
    return (mix(this.state) >>> 0) / 2 ** 32;
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  /** A whole number. Both ends are included. */
  int(min: number, max: number): number {
    return min + Math.floor(this.next() * (max - min + 1));
  }

  /** A whole number of milliseconds, with each order of magnitude equally likely. `min` is at least 1. */
  duration(min: number, max: number): number {
    return Math.round(min * (max / min) ** this.next());
  }

  /** Gives `undefined` only for an empty list. */
  pick<const T>(items: readonly [T, ...T[]]): T;
  pick<T>(items: readonly T[]): T | undefined;
  pick<T>(items: readonly T[]): T | undefined {
    return items[this.int(0, items.length - 1)];
  }

  uuid(): string {
    const hex = (digits: number): string =>
      Math.floor(this.next() * 16 ** digits)
        .toString(16)
        .padStart(digits, '0');
    return `${hex(8)}-${hex(4)}-4${hex(3)}-8${hex(3)}-${hex(6)}${hex(6)}`;
  }
}

/** MurmurHash3's finaliser. */
function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
  return value ^ (value >>> 16);
}
