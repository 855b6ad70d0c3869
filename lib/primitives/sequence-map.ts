const MIN_CAPACITY = 16;

/**
 * A map whose keys are set in rising order with few gaps, as delivery tags and publish numbers are. It is a ring, so
 * it neither hashes nor leaves garbage. An entry that outstays the ring moves to a `Map`, which bounds the ring's size.
 */
export class SequenceMap<V> {
  private ring: (V | undefined)[] = emptyRing(MIN_CAPACITY);
  private inRing: number = 0;
  /** The ring holds keys from `low`, which is in use unless the ring is empty, to below `high`. */
  private low: number = 0;
  private high: number = 0;
  private readonly stragglers = new Map<number, V>();

  get size(): number {
    return this.inRing + this.stragglers.size;
  }

  get firstKey(): number | undefined {
    if (this.stragglers.size > 0) return this.stragglers.keys().next().value;
    return this.inRing > 0 ? this.low : undefined;
  }

  get(key: number): V | undefined {
    if (key < this.low) return this.stragglers.get(key);
    return key < this.high ? this.ring[this.placeOf(key)] : undefined;
  }

  /** `key` must be higher than every key before it. */
  set(key: number, value: V): void {
    while (this.inRing > 0 && key - this.low >= this.ring.length) {
      if (this.inRing * 2 >= this.ring.length) this.grow();
      else this.stragglers.set(this.low, this.take(this.low) as V);
    }
    if (this.inRing++ === 0) this.low = key;
    this.high = key + 1;
    this.ring[this.placeOf(key)] = value;
  }

  /** Removes an entry, and gives its value. */
  take(key: number): V | undefined {
    const value = this.get(key);
    if (value === undefined) return undefined;
    if (key < this.low) this.stragglers.delete(key);
    else {
      this.ring[this.placeOf(key)] = undefined;
      this.inRing--;
      while (this.low < this.high && this.ring[this.placeOf(this.low)] === undefined) this.low++;
    }
    return value;
  }

  /** In the order of their keys. */
  values(): V[] {
    const inRing = Array.from({ length: this.high - this.low }, (_, offset) => this.get(this.low + offset));
    return [...this.stragglers.values(), ...inRing.filter((value) => value !== undefined)];
  }

  clear(): void {
    this.stragglers.clear();
    this.ring = emptyRing(MIN_CAPACITY);
    this.inRing = 0;
    this.low = this.high;
  }

  /** The length is a power of two, so this holds for keys beyond 32 bits too. */
  private placeOf(key: number): number {
    return key & (this.ring.length - 1);
  }

  private grow(): void {
    const larger = emptyRing<V>(2 * this.ring.length);
    for (let key = this.low; key < this.high; key++) larger[key & (larger.length - 1)] = this.get(key);
    this.ring = larger;
  }
}

function emptyRing<V>(length: number): (V | undefined)[] {
  return Array.from({ length }, () => undefined);
}
