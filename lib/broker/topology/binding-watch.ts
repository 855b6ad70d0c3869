import { performance } from 'node:perf_hooks';
import { Semaphore } from '../../primitives/concurrency.js';
import { hasCode } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import { ignore } from '../../primitives/waiting.js';
import { isBrokerReply } from '../broker-reply.js';
import type { ChannelLender } from '../connection/channel-lender.js';
import { isRiskyToCheck } from './long-names.js';
import { POLL_MS, type RebindSchedule } from './rebind-schedule.js';
import type { Rebinder } from './rebinder.js';

/**
 * - `intact`: the marker has been there since the bindings were last made.
 * - `in-doubt`: the marker is missing or new. `wasDeleted` says that it has been seen to go.
 * - `unmarked`: this account cannot have a marker, so every poll binds again.
 */
type State =
  | { readonly name: 'intact' | 'unmarked' }
  | { readonly name: 'in-doubt'; readonly since: number; readonly wasDeleted: boolean };

/** A marker stays missing for this long, so that every process sees it missing. */
const MARK_AFTER_MS = 3 * POLL_MS;
const MAX_POLLS = 4;

const markerName = (exchange: string): string => `${exchange}.warren-marker`;

/**
 * Restores the app's bindings when an exchange is deleted, also if it is created again at once. AMQP cannot ask for a
 * binding, and making one again is a write to the whole cluster. So the broker keeps a marker: an auto-delete exchange
 * whose only binding leads to the watched one, and which therefore goes with it. While it is there, a poll is one read.
 */
export class BindingWatch {
  private states = new Map<string, State>();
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

  private async poll(exchange: string, states: Map<string, State>): Promise<void> {
    const known = states.get(exchange);
    const marker = known?.name === 'unmarked' ? 'refused' : await this.lookAtMarker(exchange);
    if (marker === 'present' && known?.name === 'intact') return;
    const now = performance.now();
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
        await channel.bind({
          source: name,
          destination: exchange,
          to: 'exchange',
          routingKey: '',
          arguments: {},
        });
      });
      return 'intact';
    } catch (error) {
      // Without its binding, a marker would outlive the exchange.
      await this.channels.lend((channel) => channel.deleteExchange(name, { ifUnused: true })).catch(ignore);
      return hasCode(error, 'ACCESS_REFUSED') ? 'unmarked' : undefined;
    }
  }
}
