import type { Delivery, Undo } from '../../consuming/channel/delivery.js';
import type { IncomingMessage, MessageContext } from '../../messages/message.js';
import { cleanScope, Semaphore } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import { Fifo } from '../../primitives/fifo.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { InboxRecord, InboxStore } from '../store/store.js';

/** A failover is repaired if the replica lagged by less than this time, and by fewer messages than fit this memory. */
const KEEP_MS = 60_000;
const MAX_BYTES = 32 * 1024 * 1024;
const BYTES_BESIDE_BODY = 1024;
const LOOK_MS = 2000;

interface Recent {
  readonly message: IncomingMessage;
  readonly undo: Undo;
  readonly record: InboxRecord;
  readonly at: number;
}

const weightOf = ({ message }: Recent): number => message.body.length + BYTES_BESIDE_BODY;

/**
 * The messages that the inbox has acked lately. A failover to a replica that lags loses commits whose messages the broker
 * no longer has. So when another server answers, the messages whose records it lacks are handled again.
 */
export class RecentMessages {
  /** Rises each time that a new server has been compared with these messages. */
  comparisons: number = 0;
  /** For each attempt that has committed, its record. */
  readonly records = new WeakMap<MessageContext, InboxRecord>();
  /** By the last server that was known to have them, oldest first. */
  private readonly byServer = new Map<string, Fifo<Recent>>();
  private bytes: number = 0;
  /** For each server that has been seen, the number of comparisons after which a message may be handled on it. */
  private readonly safeAfter = new Map<string, number>();
  private readonly comparing = new Semaphore(1);
  private timer: Timer | undefined;
  private isStopped: boolean = false;

  constructor(
    private readonly store: InboxStore,
    private readonly host: Pick<ExtensionHost, 'log' | 'notify' | 'clock'>,
  ) {}

  get isEmpty(): boolean {
    return this.bytes === 0;
  }

  add({ message, consumerChannel: { undo } }: Delivery, ctx: MessageContext): void {
    const record = this.records.get(ctx);
    this.records.delete(ctx);
    if (!record || !undo) return;
    const recent = this.lastSeenOn(record.server);
    this.bytes += weightOf(recent.push({ message, undo, record, at: this.host.clock.elapsed() }).value);
    this.dropOldest(recent, () => this.bytes > MAX_BYTES);
    this.timer ??= cleanScope().runInAsyncScope(() => this.lookLater());
  }

  /** Whether an attempt that began after this many comparisons may go on, or could overtake a message that was lost. */
  allows(server: string, comparisons: number): boolean {
    if (this.isEmpty && !this.safeAfter.has(server)) this.safeAfter.set(server, 0);
    return (this.safeAfter.get(server) ?? Infinity) <= comparisons;
  }

  /** Hands back the messages whose records the present server lacks, and forgets those that are old enough. */
  compare(): Promise<void> {
    return this.comparing.run(async () => {
      if (this.isEmpty) return;
      const askedAt = this.host.clock.elapsed();
      const server = await this.store.server();
      for (const [earlier, recent] of this.byServer)
        if (earlier !== server) await this.sortOut(earlier, recent, server);
      if (!this.safeAfter.has(server)) this.safeAfter.set(server, ++this.comparisons);
      this.dropOldest(this.byServer.get(server), ({ at }) => askedAt - at > KEEP_MS);
    });
  }

  /** Looks a last time, since nobody else has these messages. */
  stop(): Promise<void> {
    this.isStopped = true;
    this.timer?.cancel();
    return this.compare().catch(ignore);
  }

  private lastSeenOn(server: string): Fifo<Recent> {
    const recent = this.byServer.get(server) ?? new Fifo<Recent>();
    this.byServer.set(server, recent);
    return recent;
  }

  private lookLater(): Timer {
    const look = async (): Promise<void> => {
      await this.compare().catch(ignore);
      this.timer = this.isEmpty || this.isStopped ? undefined : this.lookLater();
    };
    return this.host.clock.after(LOOK_MS, () => void look()).unref();
  }

  private async sortOut(earlier: string, recent: Fifo<Recent>, server: string): Promise<void> {
    const inDoubt = recent.takeAll();
    const missing = await this.store
      .missing(
        inDoubt.map(({ record }) => record),
        server,
      )
      .catch((error: unknown) => {
        for (const entry of inDoubt.toReversed()) recent.unshift(entry);
        throw error;
      });
    if (recent.size === 0) this.byServer.delete(earlier);
    // This server may be the old primary after a restart, or fail in its turn, while a replica still lacks these.
    const kept = inDoubt.filter(({ record }) => !missing.has(record));
    const present = this.lastSeenOn(server);
    for (const entry of [...kept, ...present.takeAll()].sort((a, b) => a.at - b.at)) present.push(entry);
    const lost = inDoubt.filter(({ record }) => missing.has(record));
    for (const entry of lost) this.bytes -= weightOf(entry);
    if (lost.length === 0) return;
    this.host.log.warn(
      `The database has lost the effects of ${lost.length} messages that the inbox had acked, as in a failover to a replica that lagged. Next: they are handled again.`,
    );
    this.host.notify({ type: 'inbox-undone', messages: lost.length });
    for (const undo of new Set(lost.map((entry) => entry.undo)))
      undo(lost.filter((entry) => entry.undo === undo));
  }

  private dropOldest(recent: Fifo<Recent> | undefined, shouldGo: (entry: Recent) => boolean): void {
    while (recent?.first && shouldGo(recent.first)) this.bytes -= weightOf(recent.shift() as Recent);
  }
}
