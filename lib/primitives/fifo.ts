/**
 * A place in a `Fifo`, by which its value can be taken out early. `Place` is a class for the collector's sake: once
 * the objects of a literal have lived long, as in a large app's boot, V8 makes all later ones in the old generation,
 * where each would keep its message alive until a full collection.
 */
export class Place<T> {
  constructor(
    readonly value: T,
    public owner: Fifo<T> | undefined,
    public before: Place<T> | undefined,
    public after: Place<T> | undefined,
  ) {}

  /** Takes the value out of its queue, if it is still there. */
  cancel(): void {
    this.owner?.remove(this);
  }
}

/** A queue in which every operation takes constant time, however long it is. */
export class Fifo<T> {
  size: number = 0;
  private head: Place<T> | undefined;
  private tail: Place<T> | undefined;

  get first(): T | undefined {
    return this.head?.value;
  }

  push(value: T): Place<T> {
    return this.link(new Place(value, this, this.tail, undefined));
  }

  unshift(value: T): Place<T> {
    return this.link(new Place(value, this, undefined, this.head));
  }

  shift(): T | undefined {
    const place = this.head;
    if (place) this.remove(place);
    return place?.value;
  }

  /** Empties the queue and returns what it held. */
  takeAll(): T[] {
    const values: T[] = [];
    while (this.size > 0) values.push(this.shift() as T);
    return values;
  }

  remove(place: Place<T>): void {
    if (place.owner !== this) return;
    if (place.before) place.before.after = place.after;
    else this.head = place.after;
    if (place.after) place.after.before = place.before;
    else this.tail = place.before;
    place.owner = place.before = place.after = undefined;
    this.size--;
  }

  private link(place: Place<T>): Place<T> {
    if (place.before) place.before.after = place;
    else this.head = place;
    if (place.after) place.after.before = place;
    else this.tail = place;
    this.size++;
    return place;
  }
}
