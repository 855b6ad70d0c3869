import type { Dependency, HandlerSettings } from '../../consuming/handlers/handler.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { cleanScope } from '../../primitives/async.js';
import { errorText } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { Transaction } from '../store/transactions.js';

const PROBE_PAUSE_MS = 1000;
/** How often one attempt runs again while the database works. After that the message itself may be the cause. */
const MAX_RERUNS = 20;
const MAX_PAUSE_MS = 1000;
const BUSY_DELAY_MS = 1000;

/** An attempt during an outage. Its consumer stops, and gives the message back. */
export const AFTER_OUTAGE: Outcome = Outcome.retry({ counted: false, delayMs: 0 });

/** Whether the inbox can use its database. After a doubt it tries the database, and during an outage it keeps trying. */
export class Availability implements Dependency {
  outage: string | undefined;
  private checking: Promise<boolean> | undefined;
  private readonly listeners = new Set<() => void>();
  /** A delivery keeps its body through its retries in place. */
  private readonly reruns = new WeakMap<Buffer, { attempt: number; count: number }>();
  private readonly stopping = new AbortController();

  /** `probe` rejects unless a message could be recorded now. */
  constructor(
    private readonly probe: () => Promise<unknown>,
    private readonly recent: { readonly isEmpty: boolean },
    private readonly host: Pick<ExtensionHost, 'log' | 'notify' | 'clock'>,
  ) {}

  get mayUndo(): boolean {
    return !this.recent.isEmpty;
  }

  watch(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  /** Resolves with whether the database works. It never rejects. */
  check(): Promise<boolean> {
    if (this.outage !== undefined) return Promise.resolve(false);
    // The probes must not hold on to the async context of the message that met the outage.
    return (this.checking ??= cleanScope()
      .runInAsyncScope(() => this.decide())
      .finally(() => (this.checking = undefined)));
  }

  /**
   * Gives the outcome for a failed transaction that is not its message's fault, and so spends no attempt. `rerun` gives
   * the one for a failure that may not come again. Never rejects.
   */
  async excuse(
    { failure, hasBegun }: Transaction,
    settings: HandlerSettings,
    rerun: () => Outcome | undefined,
  ): Promise<Outcome | undefined> {
    if (failure?.kind === 'escaped')
      return Outcome.poison(
        "the handler ended the inbox's transaction, as with COMMIT or ROLLBACK, or went on after a deadlock on MySQL, so a part of its work may have lasted",
      );
    if (failure?.kind === 'conflict') return rerun();
    if (failure?.kind === 'rolled-back' && hasBegun) return undefined;
    if (failure?.kind === 'busy') return whileHandledElsewhere(settings);
    return (await this.check()) ? rerun() : AFTER_OUTAGE;
  }

  stop(): void {
    this.stopping.abort();
  }

  /** Runs one message's attempt again after a pause, until that has happened too often. */
  rerun({ raw, attempt }: MessageContext): Outcome | undefined {
    const earlier = this.reruns.get(raw);
    const count = earlier?.attempt === attempt ? earlier.count + 1 : 1;
    this.reruns.set(raw, { attempt, count });
    if (count > MAX_RERUNS) return undefined;
    const delayMs = Math.ceil(this.host.clock.random() * Math.min(10 * 2 ** count, MAX_PAUSE_MS)) || 1;
    return Outcome.retry({ counted: false, delayMs });
  }

  private async decide(): Promise<boolean> {
    // The first try may only meet another of the pool's broken connections.
    const cause = (await this.failure()) && (await this.failure());
    if (cause === undefined) return true;
    this.change(cause);
    void this.awaitEnd();
    return false;
  }

  private async awaitEnd(): Promise<void> {
    const { signal } = this.stopping;
    while (this.outage !== undefined) {
      await this.host.clock.sleep(PROBE_PAUSE_MS, signal);
      if (signal.aborted) return;
      this.change(await this.failure());
    }
  }

  private failure(): Promise<string | undefined> {
    return this.probe().then(() => undefined, errorText);
  }

  private change(cause: string | undefined): void {
    const wasAway = this.outage !== undefined;
    this.outage = cause && `the inbox cannot use its database: ${cause}`;
    if (wasAway === (cause !== undefined)) return;
    const { log, notify } = this.host;
    if (cause === undefined) log.info('The inbox can use its database again');
    else
      log.error(
        `The inbox cannot use its database: ${cause}. Next: its messages wait in their queues until it can.`,
      );
    notify(cause === undefined ? { type: 'database-up' } : { type: 'database-down', error: cause });
    for (const listener of this.listeners) listener();
  }
}

/** Another transaction has this very message. Where order allows it, the copy makes way for other messages. */
function whileHandledElsewhere({ orderBy, onError }: HandlerSettings): Outcome {
  return orderBy || onError === 'retry'
    ? Outcome.retry({ counted: false, delayMs: BUSY_DELAY_MS })
    : Outcome.republish({ counted: false });
}
