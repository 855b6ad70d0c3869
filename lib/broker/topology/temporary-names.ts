import { queueKey } from './declaration.js';
import { SetIndex } from './set-index.js';

/** The broker names a temporary queue anew on each connection. The app knows it by an alias that stays the same. */
export class TemporaryNames {
  /** From any name that a queue has had to its alias. */
  private readonly aliases = new Map<string, string>();
  private readonly presentNames = new Map<string, string>();
  private readonly namesByKey = new SetIndex<string>();

  presentName(queue: string): string {
    return this.presentNames.size === 0 ? queue : (this.presentNames.get(this.aliasOf(queue)) ?? queue);
  }

  aliasOf(queue: string): string {
    return this.aliases.get(queue) ?? queue;
  }

  named(alias: string, name: string): void {
    this.aliases.set(name, alias);
    this.presentNames.set(alias, name);
    this.namesByKey.add(queueKey(alias), name);
  }

  drop(key: string): void {
    for (const name of this.namesByKey.take(key)) {
      this.presentNames.delete(this.aliasOf(name));
      this.aliases.delete(name);
    }
  }
}
