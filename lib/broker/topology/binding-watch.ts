import type { Notify } from '../../messages/notices.js';
import { Semaphore } from '../../primitives/async.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { hasCode, ignore, unless } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import type { Connection } from '../connection/connection.js';
import type { ChannelLender } from '../connection/lenders.js';
import { isBrokerReply } from '../port.js';
import {
  type BindingDeclaration,
  type Declaration,
  endsOf,
  type ExchangeDeclaration,
  exchangeKey,
} from './declaration.js';
import type { DeclaredSet } from './records.js';
import { isRiskyToCheck, type LongNames } from './risky-operations.js';

/**
 * Holds back the events for an exchange that was there and is found gone, until its subscribers have bound their queues
 * again. The broker would confirm those events and give them to nobody.
 */
export class LostExchanges {
  private readonly seen = new Set<string>();
  private readonly holds = new Map<string, Promise<void>>();
  private readonly closed = new AbortController();

  constructor(
    connection: Connection,
    private readonly schedule: RebindSchedule,
    private readonly notify: Notify,
    private readonly create: (exchange: Declaration) => Promise<void>,
  ) {
    connection.changes$.subscribe((change) => change === 'closed' && this.closed.abort());
  }

  hasSeen(key: string): boolean {
    return this.seen.has(key);
  }

  declared(exchange: Declaration): void {
    // An auto-delete exchange goes with its last subscriber.
    if (exchange.kind === 'exchange' && !exchange.spec.autoDelete) this.seen.add(exchange.key);
  }

  /** The app deleted the exchange on purpose. */
  forget(key: string): void {
    this.seen.delete(key);
  }

  foundGone(exchange: Declaration): void {
    const { key } = exchange;
    if (exchange.kind !== 'exchange' || !this.seen.has(key) || this.holds.has(key)) return;
    this.notify({ type: 'exchange-vanished', exchange: exchange.spec.name });
    // The sender declares the exchange too after the wait, and reports a failure then.
    const create = async (): Promise<void> => {
      if (this.seen.has(key)) await this.create(exchange).catch(ignore);
    };
    const hold = this.schedule.awaitSubscribers(create, this.closed.signal);
    const released = hold.finally(() => this.holds.delete(key));
    this.holds.set(key, released);
  }

  /** What a message with these needs must wait for. A copy names its own binding, so only an event ever waits. */
  holdFor(needs: readonly Declaration[]): Promise<void> | undefined {
    return this.holds.size > 0 && needs.length === 1 ? this.holds.get(needs[0]!.key) : undefined;
  }
}

/** When subscribers look after their bindings, and how a sender waits for them. The test kit has a schedule without timers. */
export interface RebindSchedule {
  /** Calls `poll` regularly, until the returned function is called. */
  repeat(poll: () => Promise<void>): () => void;
  /** Calls `create` for an exchange that is gone, and resolves once every subscriber has polled since. */
  awaitSubscribers(create: () => Promise<void>, signal: AbortSignal): Promise<void>;
}

export const POLL_MS = 5000;
/** The exchange stays away at first, so that other senders find it gone too. */
const CREATE_AFTER_MS = 4000;
const HOLD_MS = 10_000;

export class TimedRebinding implements RebindSchedule {
  constructor(private readonly clock: Clock) {}

  repeat(poll: () => Promise<void>): () => void {
    let timer: Timer;
    // Every process polls at the same moments, so an exchange that one of them restores soon has all its bindings.
    const pollLater = (): void => {
      const delayMs = POLL_MS - (this.clock.now() % POLL_MS);
      timer = this.clock.after(delayMs, () => (pollLater(), void poll())).unref();
    };
    pollLater();
    return () => timer.cancel();
  }

  async awaitSubscribers(create: () => Promise<void>, signal: AbortSignal): Promise<void> {
    await this.clock.sleep(CREATE_AFTER_MS, signal);
    await create();
    await this.clock.sleep(HOLD_MS - CREATE_AFTER_MS, signal);
  }
}

/**
 * - `intact`: the marker has been there since the bindings were last made.
 * - `in-doubt`: the marker is missing or new. `wasDeleted` says that it has been seen to go.
 * - `unmarked`: this account cannot have a marker, so every poll binds again.
 */
type MarkerState =
  | { readonly name: 'intact' | 'unmarked' }
  | { readonly name: 'in-doubt'; readonly since: number; readonly wasDeleted: boolean };

/** A marker stays missing for this long, so that every process sees it missing. */
const MARK_AFTER_MS = 3 * POLL_MS;
const MAX_POLLS = 4;

const MARKER_BINDING = { to: 'exchange', routingKey: '', arguments: {} } as const;
const markerName = (exchange: string): string => `${exchange}.warren-marker`;

/**
 * Restores the app's bindings when an exchange is deleted, also if it is created again at once. AMQP cannot ask for a
 * binding, and making one again is a write to the whole cluster. So the broker keeps a marker: an auto-delete exchange
 * whose only binding leads to the watched one, and which therefore goes with it. While it is there, a poll is one read.
 */
export class BindingWatch {
  private states = new Map<string, MarkerState>();
  private readonly polling = new Set<string>();
  private readonly polls = new Semaphore(MAX_POLLS);
  private stop: (() => void) | undefined;

  constructor(
    private readonly channels: ChannelLender,
    private readonly schedule: RebindSchedule,
    private readonly rebinder: Rebinder,
  ) {}

  /** Polls whenever the connection is open. */
  start(): void {
    this.channels.connection.changes$.subscribe((change) => {
      if (change === 'blocked' || change === 'unblocked') return;
      this.stop?.();
      this.states = new Map();
      this.stop = change === 'opened' ? this.schedule.repeat(() => this.pollAll()) : undefined;
    });
  }

  private async pollAll(): Promise<void> {
    // The broker's own exchanges cannot be deleted.
    const exchanges = new Set(this.rebinder.boundExchanges().filter((name) => !name.startsWith('amq.')));
    for (const name of this.states.keys()) if (!exchanges.has(name)) this.states.delete(name);
    const polls = [...exchanges].map(async (exchange) => {
      if (this.polling.has(exchange)) return;
      this.polling.add(exchange);
      // What fails is tried again by the next poll.
      await this.polls.run(() => this.poll(exchange, this.states)).catch(ignore);
      this.polling.delete(exchange);
    });
    await Promise.all(polls);
  }

  private async poll(exchange: string, states: Map<string, MarkerState>): Promise<void> {
    const known = states.get(exchange);
    const marker = known?.name === 'unmarked' ? 'refused' : await this.lookAtMarker(exchange);
    if (marker === 'present' && known?.name === 'intact') return;
    const now = this.channels.connection.clock.elapsed();
    const wasDeleted = known?.name === 'intact' && marker === 'missing';
    const doubt =
      known?.name === 'in-doubt' ? known : ({ name: 'in-doubt', since: now, wasDeleted } as const);
    states.set(exchange, marker === 'refused' ? { name: 'unmarked' } : doubt);
    const isDue = marker === 'present' || (marker === 'missing' && now - doubt.since >= MARK_AFTER_MS);
    // The marker comes first, so that it covers a deletion right after the bindings are made.
    const marked = isDue ? await this.mark(exchange, marker === 'missing') : undefined;
    if ((await this.rebinder.rebind(exchange, doubt.wasDeleted)) && marked)
      states.set(exchange, { name: marked });
  }

  private async lookAtMarker(exchange: string): Promise<'present' | 'missing' | 'refused'> {
    if (!fitsShort(markerName(exchange)) || isRiskyToCheck(markerName(exchange))) return 'refused';
    try {
      await this.channels.lend((channel) => channel.checkExchange(markerName(exchange)));
      return 'present';
    } catch (error) {
      if (hasCode(error, 'ACCESS_REFUSED')) return 'refused';
      if (isBrokerReply(error, 'missing')) return 'missing';
      throw error;
    }
  }

  /** Binds a marker that exists too, since its maker may have died first. */
  private async mark(exchange: string, isMissing: boolean): Promise<'intact' | 'unmarked' | undefined> {
    const name = markerName(exchange);
    const spec = { name, type: 'fanout', durable: true, internal: true, autoDelete: true, arguments: {} };
    try {
      await this.channels.lend(async (channel) => {
        if (isMissing) await channel.declareExchange(spec);
        await channel.bind({ source: name, destination: exchange, ...MARKER_BINDING });
      });
      return 'intact';
    } catch (error) {
      // Without its binding, a marker would outlive the exchange.
      await this.channels.lend((channel) => channel.deleteExchange(name, { ifUnused: true })).catch(ignore);
      return hasCode(error, 'ACCESS_REFUSED') ? 'unmarked' : undefined;
    }
  }
}

interface RebinderHost {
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
  const found = check.catch(unless('ACCESS_REFUSED')).then(() => true);
  return (await found.catch(unless('NOT_FOUND'))) ?? false;
}
