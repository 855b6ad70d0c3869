import type { Notify } from '../../messages/notices.js';
import type { Clock } from '../../primitives/clock.js';
import type { Log } from '../../primitives/logging/log.js';
import type { ChannelLender, TemporaryConnections } from '../connection/lenders.js';
import { isBrokerReply, type QueueStatus } from '../port.js';
import {
  BindingWatch,
  LostExchanges,
  Rebinder,
  type RebindSchedule,
  TimedRebinding,
} from './binding-watch.js';
import {
  type BindingDeclaration,
  type Declaration,
  endsOf,
  exchangeKey,
  merge,
  queueKey,
} from './declaration.js';
import { Declarer } from './declarer.js';
import { QueueKeeper } from './queue-keeper.js';
import { DeclaredSet, SetIndex, TemporaryNames, TopologyRegistry } from './records.js';
import { LongNames } from './risky-operations.js';

interface Upkeep {
  readonly rebinding?: RebindSchedule;
  readonly keepQueuesAlive?: boolean;
  readonly vhost?: string;
}

/** Ample time for a new quorum queue to elect its leader. */
const QUORUM_START_MS = 5000;

/** Keeps the broker in step with what the app wants: it declares what is not known to be there, once. */
export class Topology {
  readonly keeper: QueueKeeper;
  readonly lostExchanges: LostExchanges;
  private readonly declarer: Declarer;
  readonly longNames: LongNames;
  private readonly registry = new TopologyRegistry();
  private readonly declared: DeclaredSet;
  private readonly names = new TemporaryNames();
  /** For each key, the callers of `register` that state it, even if the user has removed it since. */
  private readonly statedBy = new SetIndex<object>();
  /** Bindings that the user removed, and that the handlers which state them may not bring back. */
  private readonly unbound = new Set<string>();
  /** Registered exchanges that may have been deleted, or that were, and so have lost their bindings. */
  private readonly suspectExchanges = new Map<string, 'in-doubt' | 'was-deleted'>();

  constructor(
    readonly clock: Clock,
    readonly channels: ChannelLender,
    temporaryConnections: TemporaryConnections,
    notify: Notify,
    log: Log,
    { rebinding = new TimedRebinding(clock), keepQueuesAlive = true, vhost }: Upkeep = {},
  ) {
    this.declared = new DeclaredSet(clock);
    this.declarer = new Declarer(channels, temporaryConnections, log, vhost);
    const longNames = (this.longNames = new LongNames(channels, temporaryConnections, vhost));
    this.keeper = new QueueKeeper(
      channels.connection,
      longNames,
      notify,
      log,
      (queue) => this.recreate(queue),
      keepQueuesAlive,
    );
    this.lostExchanges = new LostExchanges(channels.connection, rebinding, notify, (one) =>
      this.ensure([one]),
    );
    const rebinder = new Rebinder(longNames, this.declared, {
      isStated: (key) => this.statedBy.has(key) || !this.find(key),
      bind: (binding) => this.perform(binding, false),
      checkQueue: (queue) => this.checkQueue(queue),
      wanted: (exchange) => this.registry.bindingsAt(exchangeKey(exchange)),
      ensure: (declarations) => this.ensure(declarations),
      recreate: (exchange) => (this.lostExchanges.foundGone(exchange), this.recreate(exchange)),
    });
    new BindingWatch(channels, rebinding, rebinder).start();
  }

  get plan(): Declaration[] {
    return this.registry.all;
  }

  find(key: string): Declaration | undefined {
    return this.registry.find(key);
  }

  /** What the broker calls a queue now. Only a temporary queue's name changes. */
  presentName(queue: string): string {
    return this.names.presentName(queue);
  }

  /** The name under which a queue is registered. */
  aliasOf(queue: string): string {
    return this.names.aliasOf(queue);
  }

  /** The names of the queues that are known to be there. */
  declaredQueues(): string[] {
    return this.declared.all.flatMap((item) => (item.kind === 'queue' ? item.spec.name : []));
  }

  /** Whether a consumer of this app looks after the queue, be it paused. */
  keepsQueue(queue: string): boolean {
    return this.keeper.keepsWorkQueue(queueKey(queue));
  }

  checkQueue(queue: string): Promise<QueueStatus> {
    return this.longNames.checkQueue(this.presentName(queue));
  }

  /** Has these declared again after each reconnect, until the returned function is called. */
  register(declarations: readonly Declaration[]): () => void {
    const holder = {};
    for (const declaration of declarations) {
      this.hold(declaration, holder);
      this.statedBy.add(declaration.key, holder);
    }
    return () => {
      for (const declaration of declarations) {
        const { key } = declaration;
        const isTemporary = this.isTemporary(key);
        this.statedBy.delete(key, holder);
        if (!this.statedBy.has(key)) this.unbound.delete(key);
        // Nobody watches the queue or exchange from here on, and the broker may delete it along with its last consumer.
        if (this.registry.release(key, holder) && !isTemporary) this.forget([declaration]);
      }
    };
  }

  /** Declares now, whatever is known, and registers what succeeded. */
  async add(declaration: Declaration): Promise<QueueStatus | void> {
    const status = await this.perform(declaration, true);
    this.hold(declaration, this);
    await this.declared.track(declaration);
    return status;
  }

  /** The user deleted what `key` names, so neither it nor its bindings are recovered. */
  remove(key: string): void {
    if (key.startsWith('binding ') && this.statedBy.has(key)) this.unbound.add(key);
    if (!this.statedBy.has(key)) this.names.drop(key);
    this.registry.forgetBindingsAt(key);
    this.registry.forget(key);
    this.declared.forgetBindingsAt(key);
    this.declared.forget(key);
    this.suspectExchanges.delete(key);
    this.keeper.deleted(key);
    this.lostExchanges.forget(key);
  }

  /**
   * When two clients declare a new quorum queue at once, the broker answers the second before the queue runs, and
   * nacks what is published meanwhile.
   */
  mayBeStarting(declaration: Declaration): boolean {
    const isQuorum = declaration.kind === 'queue' && declaration.spec.arguments['x-queue-type'] === 'quorum';
    return isQuorum && this.declared.ageMs(declaration.key) < QUORUM_START_MS;
  }

  isDeclared(declarations: readonly Declaration[]): boolean {
    return declarations.every(
      ({ key, mode }) => mode === 'off' || this.declared.isDone(key) || this.unbound.has(key),
    );
  }

  /**
   * Makes the declarations that are not known to be there, and their registered bindings. A caller that names its own
   * bindings to an exchange does not wait for those of others, unless the exchange turns out to have been deleted.
   */
  async ensure(declarations: readonly Declaration[]): Promise<void> {
    const ownSources = new Set(
      declarations.flatMap((item) => (item.kind === 'binding' ? endsOf(item)[0] : [])),
    );
    const bindingsOf = (ends: readonly Declaration[]): Declaration[] =>
      ends.flatMap(({ key }) => this.registry.bindingsAt(key));
    const failures = await this.declareMissing([
      ...declarations,
      ...bindingsOf(declarations.filter(({ key }) => !ownSources.has(key))),
    ]);
    const deleted = declarations.filter(
      ({ key }) => this.suspectExchanges.get(key) === 'was-deleted' && this.declared.isDone(key),
    );
    for (const { key } of deleted) this.suspectExchanges.delete(key);
    if (deleted.length > 0) failures.push(...(await this.declareMissing(bindingsOf(deleted))));
    if (failures.length > 0) throw failures[0];
  }

  /** Declares all that is registered, and gives the failures. One that fails holds up only its own bindings. */
  restore(): Promise<unknown[]> {
    return this.declareMissing(this.plan);
  }

  /** What these declarations describe may be gone from the broker. An exchange's other bindings are declared again only if it really is gone. */
  forget(declarations: readonly Declaration[]): void {
    for (const { kind, key } of declarations) {
      if (!this.isTemporary(key)) this.declared.forget(key);
      if (kind === 'queue') this.declared.forgetBindingsAt(key);
      if (kind === 'exchange' && this.find(key) && !this.suspectExchanges.has(key))
        this.suspectExchanges.set(key, 'in-doubt');
    }
  }

  /** The broker has said that one of these is gone. Someone may create it before we look, but not our bindings. */
  forgetMissing(declarations: readonly Declaration[]): void {
    this.forget(declarations);
    for (const { key } of declarations) this.declared.forgetBindingsAt(key);
  }

  /** The broker may have restarted. Temporary queues live as long as the consuming connection does. */
  forgetAll(includingTemporary: boolean): void {
    for (const { key } of this.declared.all)
      if (includingTemporary || !this.isTemporary(key)) this.declared.forget(key);
    this.suspectExchanges.clear();
    this.declarer.features.forget();
  }

  /** The broker deleted this queue. */
  forgetQueue(queue: string): void {
    this.declared.forget(queueKey(this.aliasOf(queue)));
  }

  /** Declares something that was found missing again, if the app wants it asserted. Resolves with whether it did. */
  private async recreate(declaration: Declaration): Promise<boolean> {
    if ((this.find(declaration.key) ?? this.declared.find(declaration.key))?.mode !== 'assert') return false;
    this.forgetMissing([declaration]);
    await this.ensure([declaration]);
    return true;
  }

  private hold(declaration: Declaration, holder: object): void {
    // What the holder adds has not been compared with the broker.
    if (this.registry.hold(declaration, holder)) this.declared.forget(declaration.key);
    this.unbound.delete(declaration.key);
  }

  /** Makes the declarations that are not known to be there, and gives the distinct failures. */
  private async declareMissing(declarations: readonly Declaration[]): Promise<unknown[]> {
    const wanted = declarations.filter((declaration) => !this.isDeclared([declaration]));
    // Exchanges and queues first, so that each binding finds its ends under way.
    const ordered = wanted.toSorted((a, b) => Number(a.kind === 'binding') - Number(b.kind === 'binding'));
    const results = await Promise.allSettled(ordered.map((declaration) => this.declareOnce(declaration)));
    const failed = results.filter((result) => result.status === 'rejected');
    return [...new Set(failed.map(({ reason }) => reason as unknown))];
  }

  private declareOnce(wanted: Declaration): Promise<void> {
    if (wanted.mode === 'off') return Promise.resolve();
    const known = this.declared.whenDone(wanted.key);
    if (known) return known;
    const registered = this.find(wanted.key);
    const declaration = registered ? merge(registered, wanted) : wanted;
    const work =
      declaration.kind === 'binding'
        ? this.bind(declaration)
        : this.perform(declaration, registered?.mode === 'assert');
    return this.declared.track(declaration, work);
  }

  /** An end may have been deleted since it was declared. While it is taken to be there, every further try would fail too. */
  private async bind(binding: BindingDeclaration): Promise<void> {
    try {
      await this.perform(binding, false);
    } catch (error) {
      const keys = endsOf(binding).filter((key) => !this.isTemporary(key));
      const ends = keys.flatMap((key) => this.find(key) ?? this.declared.find(key) ?? []);
      if (ends.length === 0 || !isBrokerReply(error, 'missing')) throw error;
      for (const { key } of ends) if (this.declared.isDone(key)) this.declared.forget(key);
      await Promise.all(ends.map((end) => this.declareOnce(end)));
      await this.perform(binding, false);
    }
  }

  private async perform(declaration: Declaration, mustBeSure: boolean): Promise<QueueStatus | void> {
    if (declaration.kind === 'binding') {
      const ends = endsOf(declaration).map((key) => {
        const end = this.find(key);
        return end ? this.declareOnce(end) : (this.declared.whenDone(key) ?? Promise.resolve());
      });
      await Promise.all(ends);
      const { spec } = declaration;
      const destination = spec.to === 'queue' ? this.presentName(spec.destination) : spec.destination;
      return this.declarer.declare({ ...declaration, spec: { ...spec, destination } });
    }
    const { key } = declaration;
    const status = await this.declarer.declare(declaration, {
      mustBeSure,
      onMissing: this.missingListener(declaration),
    });
    this.lostExchanges.declared(declaration);
    if (this.suspectExchanges.get(key) === 'in-doubt') this.suspectExchanges.delete(key);
    if (status && declaration.kind === 'queue' && declaration.temporary)
      this.names.named(declaration.spec.name, status.name);
    return status;
  }

  /** What to do on finding that something which was there is gone, if that matters. */
  private missingListener(declaration: Declaration): (() => void) | undefined {
    const { key } = declaration;
    if (this.keeper.holdsMessages(key)) return () => this.keeper.vanished(key);
    const isInDoubt = this.suspectExchanges.get(key) === 'in-doubt';
    if (!isInDoubt && !this.lostExchanges.hasSeen(key)) return undefined;
    return () => {
      this.lostExchanges.foundGone(declaration);
      if (!isInDoubt) return;
      this.suspectExchanges.set(key, 'was-deleted');
      // A binding that is under way waits for the exchange, and so comes after it is created.
      for (const binding of this.registry.bindingsAt(key))
        if (this.declared.isDone(binding.key)) this.declared.forget(binding.key);
    };
  }

  private isTemporary(key: string): boolean {
    const declaration = this.find(key);
    return declaration?.kind === 'queue' && declaration.temporary === true;
  }
}
