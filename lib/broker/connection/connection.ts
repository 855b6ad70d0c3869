import { AsyncResource } from 'node:async_hooks';
import { type Observable, Subject } from 'rxjs';
import type { ConnectionRole, Notify } from '../../messages/notices.js';
import { type Backoff, backoffDelay, DEFAULT_BACKOFF } from '../../primitives/backoff.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { errorText, hasCode, RabbitError } from '../../primitives/errors.js';
import {
  type Channel,
  type ChannelEvents,
  type ChannelMode,
  isBrokerReply,
  type RawConnection,
} from '../port.js';
import type { Dialer } from './dialer.js';

/** `attempt` lives from the dial until the connection ends, and tells a late callback from a current one. */
type ConnectionState =
  | { readonly name: 'idle' }
  | { readonly name: 'connecting'; readonly attempt: AbortController }
  | {
      readonly name: 'open';
      readonly attempt: AbortController;
      readonly raw: RawConnection;
      readonly blockedBy?: string;
    }
  | { readonly name: 'waiting'; readonly timer: Timer }
  | { readonly name: 'closed'; readonly reason: string };

export type ConnectionChange = 'opened' | 'lost' | 'failed' | 'blocked' | 'unblocked' | 'closed';

/** Closes its owner's idle channels, and gives whether it has busy ones that will be free shortly. */
type ChannelReclaimer = () => boolean;

const MIN_SHORTAGE_WAIT_MS = 1000;
const MAX_SHORTAGE_WAIT_MS = 30_000;
const MAX_SHORTAGE_PAUSE_MS = 100;

const NOT_STARTED =
  'not connected to the broker, because the app has not been initialised; call app.init() or app.listen(), ' +
  "and do not wait for the broker in a provider's factory";

/** Keeps one AMQP connection open. What lives on it is restored by its owners, who watch `changes$`. */
export class Connection {
  /** Why the connection is not open. */
  lastError: RabbitError | undefined;
  /** Set, as a clause, from a try to open a channel that met `channel_max` until a channel opens. */
  channelShortage: string | undefined;
  private readonly reclaimers: ChannelReclaimer[] = [];
  private state: ConnectionState = { name: 'idle' };
  private failures: number = 0;
  private wasOpen: boolean = false;
  private readonly changes = new Subject<ConnectionChange>();
  readonly changes$: Observable<ConnectionChange> = this.changes;
  /**
   * A loss is often noticed by a handler's write. Recovering in that handler's async context would tie the new
   * socket to its message, and through it to the old socket, so that no lost connection is ever freed.
   */
  private readonly scope = new AsyncResource('RabbitConnection');

  /** When it last stopped being usable, while that lasts. */
  unavailableSince: number | undefined;

  constructor(
    readonly role: ConnectionRole,
    private readonly dialer: Dialer,
    readonly recovery: Backoff | false,
    private readonly notify: Notify,
    readonly clock: Clock,
  ) {}

  get raw(): RawConnection | undefined {
    return this.state.name === 'open' ? this.state.raw : undefined;
  }

  get blockedBy(): string | undefined {
    return this.state.name === 'open' ? this.state.blockedBy : undefined;
  }

  /** Set once the connection will never open again. */
  get closedBecause(): string | undefined {
    return this.state.name === 'closed' ? this.state.reason : undefined;
  }

  /** Why the connection cannot be used now, as a clause, or `undefined` when it can. */
  get unavailableReason(): string | undefined {
    if (this.blockedBy !== undefined)
      return `the broker has a resource alarm and blocks publishers (${this.blockedBy})`;
    if (this.raw) return undefined;
    if (this.state.name === 'idle') return NOT_STARTED;
    return (
      this.closedBecause ??
      `not connected to the broker${this.lastError ? ` (${this.lastError.message})` : ''}`
    );
  }

  /** Dials now, unless the connection is open, dialling or closed. */
  connect(): void {
    this.scope.runInAsyncScope(() => this.dial());
  }

  /** At `channel_max`, this has idle channels closed, and fails only when that frees none in time. */
  async openChannel(mode: ChannelMode, events: ChannelEvents = {}): Promise<Channel> {
    const closed = (error: RabbitError): void => this.scope.runInAsyncScope(() => events.closed?.(error));
    let giveUpAtMs = MIN_SHORTAGE_WAIT_MS;
    for (let waitedMs = 0; ;) {
      if (!this.raw) throw this.unavailable();
      try {
        const channel = await this.raw.openChannel(mode, { ...events, closed });
        this.channelShortage = undefined;
        return channel;
      } catch (error) {
        if (!isOutOfChannels(error)) throw error;
        this.channelShortage = errorText(error);
        const willFree = this.reclaimers.map((reclaim) => reclaim()).includes(true);
        if (willFree) giveUpAtMs = Math.min(waitedMs + MIN_SHORTAGE_WAIT_MS, MAX_SHORTAGE_WAIT_MS);
        if (waitedMs >= giveUpAtMs) throw error;
        const pauseMs = Math.min(waitedMs + 5, MAX_SHORTAGE_PAUSE_MS);
        waitedMs += pauseMs;
        await this.clock.sleep(pauseMs);
      }
    }
  }

  /** `reclaim` is called whenever the connection has run out of channels. */
  onChannelShortage(reclaim: ChannelReclaimer): void {
    this.reclaimers.push(reclaim);
  }

  unavailable(): RabbitError {
    const code = this.state.name === 'closed' ? 'CLOSED' : 'UNREACHABLE';
    return new RabbitError(code, `RabbitMQ cannot be used: ${this.unavailableReason}`, {
      cause: this.lastError,
    });
  }

  /** Resolves when the connection is open, and fails when it is closed, or not open within `timeoutMs`. */
  whenOpen(timeoutMs: number): Promise<void> {
    if (this.raw) return Promise.resolve();
    if (this.state.name === 'closed') return Promise.reject(this.unavailable());
    return new Promise((resolve, reject) => {
      const end = (): void => {
        timer.cancel();
        watch.unsubscribe();
        if (this.raw) resolve();
        else reject(this.unavailable());
      };
      const timer = this.clock.after(timeoutMs, end);
      const watch = this.changes.subscribe((change) => (change === 'opened' || change === 'closed') && end());
    });
  }

  async close(reason: string): Promise<void> {
    if (this.state.name === 'closed') return;
    const { raw } = this;
    this.enter({ name: 'closed', reason });
    this.changes.next('closed');
    await raw?.close();
  }

  private dial(): void {
    if (this.state.name !== 'idle' && this.state.name !== 'waiting') return;
    const attempt = new AbortController();
    const current = <A extends unknown[]>(call: (...args: A) => void) => {
      return (...args: A): void =>
        attempt.signal.aborted ? undefined : this.scope.runInAsyncScope(call, undefined, ...args);
    };
    const events = {
      lost: current((error: RabbitError) => this.onDown(error)),
      blocked: current((reason: string) => this.onAlarm(reason)),
      unblocked: current(() => this.onAlarm(undefined)),
    };
    this.enter({ name: 'connecting', attempt });
    this.dialer.dial(events, attempt.signal).then(
      ({ raw, endpoint }) =>
        attempt.signal.aborted ? void raw.close() : this.onOpen(attempt, raw, endpoint),
      current((error: unknown) => this.onDown(asRabbitError(error))),
    );
  }

  private onOpen(attempt: AbortController, raw: RawConnection, endpoint: string): void {
    this.enter({ name: 'open', attempt, raw });
    this.failures = 0;
    this.wasOpen = true;
    this.lastError = undefined;
    this.notify({ type: 'connected', role: this.role, endpoint });
    this.changes.next('opened');
  }

  private onDown(error: RabbitError): void {
    const { role } = this;
    const change = this.state.name === 'open' ? 'lost' : 'failed';
    this.lastError = error;
    if (change === 'lost') this.notify({ type: 'disconnected', role, error });
    if (this.wasOpen && !this.recovery) {
      this.enter({
        name: 'closed',
        reason: `the connection was lost and recovery is off (${error.message})`,
      });
    } else {
      const delayMs = backoffDelay(this.recovery || DEFAULT_BACKOFF, ++this.failures, this.clock);
      this.enter({ name: 'waiting', timer: this.clock.after(delayMs, () => this.connect()) });
      this.notify({ type: 'recovering', role, attempt: this.failures, delayMs, error });
    }
    const gaveUp = this.state.name === 'closed';
    this.changes.next(change);
    if (gaveUp) this.changes.next('closed');
  }

  private onAlarm(reason: string | undefined): void {
    if (this.state.name !== 'open' || (reason === undefined) === (this.state.blockedBy === undefined)) return;
    const { role } = this;
    this.enter({ ...this.state, blockedBy: reason });
    this.notify(reason === undefined ? { type: 'unblocked', role } : { type: 'blocked', role, reason });
    this.changes.next(reason === undefined ? 'unblocked' : 'blocked');
  }

  private enter(next: ConnectionState): void {
    const previous = this.state;
    this.state = next;
    this.unavailableSince =
      this.unavailableReason === undefined ? undefined : (this.unavailableSince ?? this.clock.now());
    if (previous.name === 'waiting') previous.timer.cancel();
    if ('attempt' in previous && !('attempt' in next)) previous.attempt.abort();
  }
}

function asRabbitError(cause: unknown): RabbitError {
  return cause instanceof RabbitError ? cause : new RabbitError('UNREACHABLE', errorText(cause), { cause });
}

/** Whether the connection is at its `channel_max`, and still open. */
export function isOutOfChannels(error: unknown): boolean {
  return !hasCode(error, 'CONNECTION_LOST') && isBrokerReply(error, 'channel-limit');
}
