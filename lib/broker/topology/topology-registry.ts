import { type BindingDeclaration, type Declaration, endsOf } from './declaration.js';
import { merge, statesAsMuch } from './plan.js';
import { SetIndex } from './set-index.js';

interface Entry {
  /** What its holders state, merged. */
  declaration: Declaration;
  readonly holders: Map<object, Declaration>;
}

/** What the app wants on the broker, and who wants it. No operation looks at more than the keys that it is given. */
export class TopologyRegistry {
  private readonly entries = new Map<string, Entry>();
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

  /** Gives whether the holder states more than was stated before. */
  hold(declaration: Declaration, holder: object): boolean {
    const { key } = declaration;
    const entry = this.entries.get(key) ?? { declaration, holders: new Map<object, Declaration>() };
    const before = entry.declaration.spec;
    entry.declaration = merge(entry.declaration, declaration);
    entry.holders.set(holder, merge(entry.holders.get(holder) ?? declaration, declaration));
    this.entries.set(key, entry);
    if (declaration.kind === 'binding')
      for (const end of endsOf(declaration)) this.bindingsByEnd.add(end, key);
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
    else this.delete(key);
    return !rest;
  }

  delete(key: string): void {
    const declaration = this.find(key);
    if (declaration?.kind === 'binding')
      for (const end of endsOf(declaration)) this.bindingsByEnd.delete(end, key);
    this.entries.delete(key);
  }
}
