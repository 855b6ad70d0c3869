import type { ChannelLender } from '../connection/channel-lender.js';
import type { QueueStatus } from '../transport/port.js';
import { type BindingDeclaration, type Declaration, endsOf, queueKey } from './declaration.js';
import { Declarer } from './declarer.js';
import { merge } from './plan.js';

interface Registered {
  /** What its holders say, merged. */
  declaration: Declaration;
  readonly holders: Map<object, Declaration>;
}

interface Declaring {
  readonly done: Promise<void>;
  isDone: boolean;
}

/** What the app wants on the broker, and what of that is known to be there. */
export class Topology {
  private readonly declarer: Declarer;
  private readonly registered = new Map<string, Registered>();
  private readonly declared = new Map<string, Declaring>();
  /** Bindings that the user removed, and that the handlers which state them may not bring back. */
  private readonly unbound = new Set<string>();
  /** What each caller of `register` stated, whether or not it was removed since. */
  private readonly statements = new Map<object, readonly Declaration[]>();
  /** From any name that a temporary queue has had to its alias, and from the alias to its present name. */
  private readonly aliases = new Map<string, string>();
  private readonly presentNames = new Map<string, string>();

  constructor(private readonly channels: ChannelLender) {
    this.declarer = new Declarer(channels);
  }

  get plan(): Declaration[] {
    return [...this.registered.values()].map(({ declaration }) => declaration);
  }

  /** Has these declared again after each reconnect, until the returned function is called. */
  register(declarations: readonly Declaration[]): () => void {
    const holder = {};
    const held = declarations.map((declaration) => this.hold(declaration, holder));
    this.statements.set(holder, declarations);
    for (const { key } of declarations) this.unbound.delete(key);
    return () => {
      this.statements.delete(holder);
      for (const { key } of declarations)
        if (this.unbound.has(key) && !this.isStated(key)) this.unbound.delete(key);
      for (const entry of held.splice(0)) {
        const { key } = entry.declaration;
        entry.holders.delete(holder);
        // What this holder stated goes with it, since the broker may have refused just that.
        if (entry.holders.size > 0) entry.declaration = [...entry.holders.values()].reduce(merge);
        else if (this.registered.get(key) === entry) {
          // Nobody watches it from here on, and the broker may delete it along with its last consumer.
          this.forget([entry.declaration]);
          this.registered.delete(key);
        }
      }
    };
  }

  /** Declares now, whatever is known, and registers what succeeded. */
  async add(declaration: Declaration): Promise<QueueStatus | void> {
    const status = await this.perform(declaration);
    this.unbound.delete(declaration.key);
    this.hold(declaration, this);
    this.declared.set(declaration.key, { done: Promise.resolve(), isDone: true });
    return status;
  }

  /** The user deleted it: neither it nor its bindings are recovered. */
  remove(key: string): void {
    if (key.startsWith('binding ') && this.isStated(key)) this.unbound.add(key);
    if (this.isTemporary(key) && !this.isStated(key)) this.dropNames(key);
    for (const gone of [key, ...this.bindingsAt(key).map((binding) => binding.key)]) {
      this.registered.delete(gone);
      this.declared.delete(gone);
    }
  }

  isDeclared(declarations: readonly Declaration[]): boolean {
    return declarations.every(
      ({ key, mode }) => mode === 'off' || this.declared.get(key)?.isDone === true || this.unbound.has(key),
    );
  }

  /** Declares those that are not known to be there, with their registered bindings. A binding waits for its two ends. */
  async ensure(declarations: readonly Declaration[]): Promise<void> {
    const failures = await this.attempt(this.withBindings(declarations));
    if (failures.length > 0) throw failures[0];
  }

  /** Declares all that is registered. One that fails holds up only its own bindings. */
  restore(): Promise<unknown[]> {
    return this.attempt(this.plan);
  }

  /** Adds the registered bindings that the broker deletes along with these exchanges and queues. */
  private withBindings(declarations: readonly Declaration[]): Declaration[] {
    const bindings = declarations.flatMap(({ kind, key }) =>
      kind === 'binding' ? [] : this.bindingsAt(key),
    );
    return [...declarations, ...bindings];
  }

  /** These may be gone from the broker, and their bindings with them. */
  forget(declarations: readonly Declaration[]): void {
    for (const { key } of this.withBindings(declarations))
      if (!this.isTemporary(key)) this.declared.delete(key);
  }

  /** The broker may have restarted. Temporary queues live as long as the consuming connection does. */
  forgetAll(includingTemporary: boolean): void {
    for (const key of this.declared.keys()) {
      if (includingTemporary || !this.isTemporary(key)) this.declared.delete(key);
    }
  }

  /** The broker deleted this queue. */
  forgetQueue(queue: string): void {
    this.declared.delete(queueKey(this.aliasOf(queue)));
  }

  /** What the broker calls a queue now. Only a temporary queue's name changes. */
  presentName(queue: string): string {
    return this.presentNames.size === 0 ? queue : (this.presentNames.get(this.aliasOf(queue)) ?? queue);
  }

  /** The name under which a queue is registered. */
  aliasOf(queue: string): string {
    return this.aliases.get(queue) ?? queue;
  }

  find(key: string): Declaration | undefined {
    return this.registered.get(key)?.declaration;
  }

  /** The names of the queues that are known to be there. */
  declaredQueues(): string[] {
    const prefix = queueKey('');
    return [...this.declared.keys()].flatMap((key) =>
      key.startsWith(prefix) ? key.slice(prefix.length) : [],
    );
  }

  checkQueue(queue: string): Promise<QueueStatus> {
    return this.channels.lend((channel) => channel.checkQueue(this.presentName(queue)));
  }

  private hold(declaration: Declaration, holder: object): Registered {
    const { key } = declaration;
    const entry = this.registered.get(key) ?? { declaration, holders: new Map<object, Declaration>() };
    const merged = merge(entry.declaration, declaration);
    // It states more than was compared with the broker.
    if (merged.spec !== entry.declaration.spec) this.declared.delete(key);
    entry.declaration = merged;
    entry.holders.set(holder, merge(entry.holders.get(holder) ?? declaration, declaration));
    this.registered.set(key, entry);
    return entry;
  }

  private async attempt(declarations: readonly Declaration[]): Promise<unknown[]> {
    // Exchanges and queues first, so that each binding finds its ends under way.
    const ends = declarations.filter(({ kind }) => kind !== 'binding');
    const bindings = declarations.filter(({ kind, key }) => kind === 'binding' && !this.unbound.has(key));
    const results = await Promise.allSettled(
      [...ends, ...bindings].map((declaration) => this.once(declaration)),
    );
    return [
      ...new Set(
        results.flatMap((result) => (result.status === 'rejected' ? [result.reason as unknown] : [])),
      ),
    ];
  }

  private once(wanted: Declaration): Promise<void> {
    const { key } = wanted;
    if (wanted.mode === 'off') return Promise.resolve();
    const known = this.declared.get(key);
    if (known) return known.done;
    const registered = this.find(key);
    const declaring: Declaring = {
      isDone: false,
      done: this.perform(registered ? merge(registered, wanted) : wanted).then(
        () => void (declaring.isDone = true),
        (error: unknown) => {
          if (this.declared.get(key) === declaring) this.declared.delete(key);
          throw error;
        },
      ),
    };
    this.declared.set(key, declaring);
    return declaring.done;
  }

  private async perform(declaration: Declaration): Promise<QueueStatus | void> {
    if (declaration.kind === 'binding') {
      const ends = endsOf(declaration).map((key) => {
        const end = this.find(key);
        return end ? this.once(end) : (this.declared.get(key)?.done ?? Promise.resolve());
      });
      await Promise.all(ends);
      const { spec } = declaration;
      const destination = spec.to === 'queue' ? this.presentName(spec.destination) : spec.destination;
      return this.declarer.declare({ ...declaration, spec: { ...spec, destination } });
    }
    const status = await this.declarer.declare(declaration);
    if (status && declaration.kind === 'queue' && declaration.temporary) {
      this.aliases.set(status.name, declaration.spec.name);
      this.presentNames.set(declaration.spec.name, status.name);
    }
    return status;
  }

  private dropNames(key: string): void {
    for (const [name, alias] of this.aliases) {
      if (queueKey(alias) !== key) continue;
      this.aliases.delete(name);
      this.presentNames.delete(alias);
    }
  }

  private isStated(key: string): boolean {
    return [...this.statements.values()].some((stated) => stated.some((item) => item.key === key));
  }

  private isTemporary(key: string): boolean {
    const declaration = this.find(key);
    return declaration?.kind === 'queue' && declaration.temporary === true;
  }

  private bindingsAt(key: string): BindingDeclaration[] {
    return this.plan.filter(
      (item): item is BindingDeclaration => item.kind === 'binding' && endsOf(item).includes(key),
    );
  }
}
