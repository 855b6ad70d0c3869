const MIN_CAPACITY = 16;

/**
 * A map whose keys are set in rising order with few gaps, as delivery tags and publish numbers are. A ring holds
 * them, so the map neither hashes nor leaves garbage. An entry that outstays the ring moves to a `Map`,
 * which bounds the ring's size.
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

const MIN_RENEWAL = 512;

/**
 * A map that every message enters and soon leaves. V8 links each outgrown table of a `Map` to its successor, so once
 * one is in the old generation, all later ones are promoted too, with all that they ever held. Starting a new `Map`
 * now and then cuts that chain, and a value sits in a box that is emptied when it leaves.
 */
export class ChurnMap<K, V> {
  private map = new Map<K, Box<V>>();
  private untilRenewal: number = MIN_RENEWAL;

  get(key: K): V | undefined {
    return this.map.get(key)?.value;
  }

  set(key: K, value: V): void {
    if (--this.untilRenewal === 0) {
      this.map = new Map(this.map);
      this.untilRenewal = MIN_RENEWAL + 4 * this.map.size;
    }
    this.map.set(key, new Box(value));
  }

  delete(key: K): void {
    const box = this.map.get(key);
    if (box) box.value = undefined;
    this.map.delete(key);
  }

  values(): V[] {
    return Array.from(this.map.values(), ({ value }) => value as V);
  }
}

class Box<V> {
  constructor(public value: V | undefined) {}
}
