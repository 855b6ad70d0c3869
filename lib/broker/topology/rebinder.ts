import { hasCode } from '../../primitives/errors.js';
import { isBrokerReply } from '../broker-reply.js';
import {
  type BindingDeclaration,
  type Declaration,
  endsOf,
  type ExchangeDeclaration,
  exchangeKey,
} from './declaration.js';
import type { DeclaredSet } from './declared-set.js';
import type { LongNames } from './long-names.js';

export interface RebinderHost {
  /** `false` for a binding that only `RabbitAdmin` made, which another instance may have removed on purpose. */
  isStated(key: string): boolean;
  bind(binding: BindingDeclaration): Promise<unknown>;
  checkQueue(queue: string): Promise<unknown>;
  /** The bindings from or to an exchange that the app wants, whether or not they have been made. */
  wanted(exchange: string): readonly Declaration[];
  ensure(declarations: readonly Declaration[]): Promise<void>;
  /** Declares a missing exchange and its bindings. Resolves with `false` if the app does not assert it. */
  recreate(exchange: ExchangeDeclaration): Promise<boolean>;
}

/** Makes the bindings that this process has made once more, without declaring anything else that it can avoid. */
export class Rebinder {
  /** Exchanges that this process has failed to restore, as when it may not create them. Their bindings are still owed. */
  private readonly unrestored = new Set<string>();

  constructor(
    private readonly broker: LongNames,
    private readonly declared: DeclaredSet,
    private readonly host: RebinderHost,
  ) {}

  /** The exchanges at either end of a binding, with repeats. */
  boundExchanges(): string[] {
    for (const name of this.unrestored) if (this.host.wanted(name).length === 0) this.unrestored.delete(name);
    return this.declared
      .bindings()
      .filter(({ mode }) => mode === 'assert')
      .flatMap(({ spec }) => (spec.to === 'queue' ? spec.source : [spec.source, spec.destination]))
      .concat([...this.unrestored]);
  }

  /** Resolves with `false` while the exchange is missing and is someone else's to create. */
  async rebind(exchange: string, wasDeleted: boolean): Promise<boolean> {
    const bindings = this.declared.bindings(exchangeKey(exchange));
    const isMissing = !(await isThere(this.broker.checkExchange(exchange)));
    if (isMissing) {
      const declaration = this.declared.find(exchangeKey(exchange));
      // An exchange of a guessed type would make its owner's declaration fail.
      if (declaration?.kind !== 'exchange' || declaration.stated === 'nothing') return false;
      const isRecreated = await this.host.recreate(declaration).catch((error: unknown) => {
        this.unrestored.add(exchange);
        throw error;
      });
      if (!isRecreated) return false;
      // A binding that is not registered, as to a republish exchange, was forgotten along with the exchange.
      for (const binding of bindings) {
        if (!this.declared.isDone(binding.key)) await this.declared.track(binding, this.host.bind(binding));
      }
      return true;
    }
    const failures: unknown[] = [];
    for (const binding of bindings) {
      if (this.declared.isDone(binding.key) && (wasDeleted || this.host.isStated(binding.key)))
        await this.bind(binding).catch((error: unknown) => failures.push(error));
    }
    if (this.unrestored.has(exchange)) await this.host.ensure(this.host.wanted(exchange));
    this.unrestored.delete(exchange);
    if (failures.length > 0) throw failures[0];
    return true;
  }

  private async bind(binding: BindingDeclaration): Promise<void> {
    try {
      await this.host.bind(binding);
    } catch (error) {
      const { spec } = binding;
      if (!isBrokerReply(error, 'missing') || spec.to !== 'queue') throw error;
      // Only the queue can show which end was missing, since the exchange may be back by now.
      if (await isThere(this.host.checkQueue(spec.destination))) throw error;
      // The queue is gone. Whoever uses it next declares it, and its bindings with it.
      const [, queue] = endsOf(binding);
      this.declared.forget(queue);
      this.declared.forgetBindingsAt(queue);
    }
  }
}

/** What the account may not look at is taken to be there. */
async function isThere(check: Promise<unknown>): Promise<boolean> {
  try {
    await check;
    return true;
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND', 'ACCESS_REFUSED')) return !hasCode(error, 'NOT_FOUND');
    throw error;
  }
}
