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
