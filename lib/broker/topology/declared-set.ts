import type { Clock } from '../../primitives/clock.js';
import { type BindingDeclaration, type Declaration, endsOf } from './declaration.js';
import { SetIndex } from './set-index.js';

interface Entry {
  readonly declaration: Declaration;
  readonly done: Promise<void>;
  /** By `Clock.elapsed`, and unset while the declaration is under way. */
  doneAt: number | undefined;
}

/** What is known to be on the broker, and what is being declared at the moment. */
export class DeclaredSet {
  private readonly entries = new Map<string, Entry>();
  private readonly bindingsByEnd = new SetIndex<string>();

  constructor(private readonly clock: Clock) {}

  get keys(): string[] {
    return [...this.entries.keys()];
  }

  /** The bindings that are known to be there: all, or those from or to one exchange or queue. */
  bindings(end?: string): BindingDeclaration[] {
    const keys = end === undefined ? this.keys : this.bindingsByEnd.get(end);
    const done = keys.flatMap((key) => (this.isDone(key) ? (this.find(key) ?? []) : []));
    return done.filter((declaration) => declaration.kind === 'binding');
  }

  find(key: string): Declaration | undefined {
    return this.entries.get(key)?.declaration;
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
    const entry: Entry = {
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
    this.entries.set(key, entry);
    if (declaration.kind === 'binding')
      for (const end of endsOf(declaration)) this.bindingsByEnd.add(end, key);
    return entry.done;
  }

  forget(key: string): void {
    const declaration = this.entries.get(key)?.declaration;
    if (declaration?.kind === 'binding')
      for (const end of endsOf(declaration)) this.bindingsByEnd.delete(end, key);
    this.entries.delete(key);
  }

  /** The broker deletes the bindings of an exchange or a queue along with it. */
  forgetBindingsAt(key: string): void {
    for (const binding of this.bindingsByEnd.get(key)) this.forget(binding);
  }
}
