import type { Dependency } from '../../consuming/handlers/handler.js';
import { cleanScope } from '../../primitives/async-context.js';
import { errorText } from '../../primitives/logging/text.js';
import { sleep } from '../../primitives/waiting.js';
import type { ExtensionHost } from '../../runtime/extension.js';

const PROBE_PAUSE_MS = 1000;

/** Whether the inbox can use its database. After a doubt it tries the database, and during an outage it keeps trying. */
export class Availability implements Dependency {
  outage: string | undefined;
  private checking: Promise<boolean> | undefined;
  private readonly listeners = new Set<() => void>();
  private readonly stopping = new AbortController();

  /** `probe` rejects unless a message could be recorded now. */
  constructor(
    private readonly probe: () => Promise<unknown>,
    private readonly recent: { readonly isEmpty: boolean },
    private readonly host: Pick<ExtensionHost, 'log' | 'notify'>,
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

  stop(): void {
    this.stopping.abort();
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
      await sleep(PROBE_PAUSE_MS, signal);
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
