/** A set of values for each key. A key without values takes no memory. */
export class SetIndex<T> {
  private readonly sets = new Map<string, Set<T>>();

  has(key: string): boolean {
    return this.sets.has(key);
  }

  get(key: string): T[] {
    return [...(this.sets.get(key) ?? [])];
  }

  add(key: string, value: T): void {
    this.sets.set(key, (this.sets.get(key) ?? new Set<T>()).add(value));
  }

  delete(key: string, value: T): void {
    const set = this.sets.get(key);
    if (set?.delete(value) && set.size === 0) this.sets.delete(key);
  }

  /** Removes a key, and gives the values that it had. */
  take(key: string): T[] {
    const values = this.get(key);
    this.sets.delete(key);
    return values;
  }
}
