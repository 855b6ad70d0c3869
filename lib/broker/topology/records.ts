import type { Clock } from '../../primitives/clock.js';
import {
  type BindingDeclaration,
  type Declaration,
  endsOf,
  merge,
  queueKey,
  statesAsMuch,
} from './declaration.js';

/** An entry for each declaration's key, with the bindings indexed by their two ends. */
class DeclarationMap<Entry extends { readonly declaration: Declaration }> {
  protected readonly entries = new Map<string, Entry>();
  private readonly bindingsByEnd = new SetIndex<string>();

  get all(): Declaration[] {
    return [...this.entries.values()].map(({ declaration }) => declaration);
  }

  find(key: string): Declaration | undefined {
    return this.entries.get(key)?.declaration;
  }

  /** The bindings from or to an exchange or a queue. */
  bindingsAt(key: string): BindingDeclaration[] {
    return this.bindingsByEnd.get(key).map((binding) => this.find(binding) as BindingDeclaration);
  }

  forget(key: string): void {
    for (const end of endsOfAny(this.find(key))) this.bindingsByEnd.delete(end, key);
    this.entries.delete(key);
  }

  /** The broker deletes the bindings of an exchange or a queue along with it. */
  forgetBindingsAt(key: string): void {
    for (const binding of this.bindingsByEnd.get(key)) this.forget(binding);
  }

  protected set(entry: Entry): void {
    const { key } = entry.declaration;
    this.entries.set(key, entry);
    for (const end of endsOfAny(entry.declaration)) this.bindingsByEnd.add(end, key);
  }
}

const endsOfAny = (declaration?: Declaration): string[] =>
  declaration?.kind === 'binding' ? endsOf(declaration) : [];

interface RegistryEntry {
  /** What its holders state, merged. */
  declaration: Declaration;
  readonly holders: Map<object, Declaration>;
}

/** What the app wants on the broker, and who wants it. No operation looks at more than the keys that it is given. */
export class TopologyRegistry extends DeclarationMap<RegistryEntry> {
  /** Gives whether the holder states more than was stated before. */
  hold(declaration: Declaration, holder: object): boolean {
    const { key } = declaration;
    const entry = this.entries.get(key) ?? { declaration, holders: new Map<object, Declaration>() };
    const before = entry.declaration.spec;
    entry.declaration = merge(entry.declaration, declaration);
    entry.holders.set(holder, merge(entry.holders.get(holder) ?? declaration, declaration));
    this.set(entry);
    return entry.declaration.spec !== before;
  }

  /** What the holder stated goes with it, since the broker may have refused just that. Gives whether it was the last. */
  release(key: string, holder: object): boolean {
    const entry = this.entries.get(key);
    if (!entry?.holders.delete(holder)) return false;
    let rest: Declaration | undefined;
    for (const stated of entry.holders.values()) {
      rest = rest ? merge(rest, stated) : stated;
      if (statesAsMuch(rest, entry.declaration)) break;
    }
    if (rest) entry.declaration = rest;
    else this.forget(key);
    return !rest;
  }
}

interface DeclaredEntry {
  readonly declaration: Declaration;
  readonly done: Promise<void>;
  /** By `Clock.elapsed`, and unset while the declaration is under way. */
  doneAt: number | undefined;
}

/** What is known to be on the broker, and what is being declared at the moment. */
export class DeclaredSet extends DeclarationMap<DeclaredEntry> {
  constructor(private readonly clock: Clock) {
    super();
  }

  /** The bindings that are known to be there: all, or those from or to one exchange or queue. */
  bindings(end?: string): BindingDeclaration[] {
    const known =
      end === undefined ? this.all.filter((item) => item.kind === 'binding') : this.bindingsAt(end);
    return known.filter(({ key }) => this.isDone(key));
  }

  isDone(key: string): boolean {
    return this.entries.get(key)?.doneAt !== undefined;
  }

  /** How long ago the declaration was done, or `Infinity` if it is not known to be done. */
  ageMs(key: string): number {
    return this.clock.elapsed() - (this.entries.get(key)?.doneAt ?? -Infinity);
  }

  /** `undefined` when it is neither declared nor being declared. */
  whenDone(key: string): Promise<void> | undefined {
    return this.entries.get(key)?.done;
  }

  /** Records a declaration that is under way or, without `work`, done. One that fails is forgotten. */
  track(declaration: Declaration, work?: Promise<unknown>): Promise<void> {
    const { key } = declaration;
    const entry: DeclaredEntry = {
      declaration,
      doneAt: work ? undefined : this.clock.elapsed(),
      done: Promise.resolve(work).then(
        () => void (entry.doneAt ??= this.clock.elapsed()),
        (error: unknown) => {
          if (this.entries.get(key) === entry) this.forget(key);
          throw error;
        },
      ),
    };
    this.set(entry);
    return entry.done;
  }
}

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
    for (const name of this.namesByKey.get(key)) {
      this.namesByKey.delete(key, name);
      this.presentNames.delete(this.aliasOf(name));
      this.aliases.delete(name);
    }
  }
}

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
}
