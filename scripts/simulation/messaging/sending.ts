import type { QueueContract } from '../../../lib/messages/contracts/contract.js';
import { Header, type MessageHeaders } from '../../../lib/messages/message.js';
import type { Ledger, Sent } from '../checks/ledger.js';
import type { Instance } from '../instance.js';
import type { Random } from '../time/random.js';
import type { Payload } from './choices.js';

const STYLES = ['delayed', 'aborted', 'transaction', 'bulk', 'forwarded'] as const;
/** The `ctx.headers` of a retried job, which a handler may pass on with a new one. */
const RETRIED: MessageHeaders = {
  [Header.republishCount]: 3,
  [Header.originalQueue]: 'jobs',
  [Header.originalExchange]: '',
  [Header.originalRoutingKey]: 'jobs',
};

/** The ways to send jobs to one queue. A seed mixes plain sends with some of the others. */
export class Sending {
  private readonly keys: readonly (string | undefined)[];
  private readonly styles: readonly (typeof STYLES)[number][];

  constructor(
    private readonly random: Random,
    private readonly ledger: Ledger,
    private readonly contract: QueueContract<Payload>,
  ) {
    this.keys = ['x', 'y', undefined, 'z'].slice(0, random.int(1, 4));
    this.styles = STYLES.filter(() => random.chance(0.25));
  }

  plain(
    instance: Instance,
    options: { delayMs?: number; signal?: AbortSignal; headers?: MessageHeaders } = {},
  ): Sent {
    const { publisher, settings } = instance.runtime;
    return this.ledger.send(instance, settings.publisher.timeoutMs, (id) =>
      publisher.send(this.contract, this.payloadOf(id), { messageId: id, ...options }),
    );
  }

  any(instance: Instance): void {
    const { random } = this;
    const style = random.chance(0.3) ? random.pick(this.styles) : undefined;
    if (style === 'transaction') return this.inTransaction(instance);
    if (style === 'bulk') return this.inBulk(instance);
    if (style === 'delayed') return void this.plain(instance, { delayMs: random.pick([100, 2000]) });
    if (style === 'forwarded') return void this.plain(instance, { headers: RETRIED });
    if (style === undefined) return void this.plain(instance);
    const controller = new AbortController();
    instance.appClock.after(random.duration(1, 100), () => controller.abort());
    this.plain(instance, { signal: controller.signal });
  }

  private inTransaction(instance: Instance): void {
    const { publisher, settings } = instance.runtime;
    const ids: string[] = [];
    const committed = Promise.resolve().then(() =>
      publisher.transaction(async (tx) => {
        for (const id of ids) await tx.send(this.contract, this.payloadOf(id), { messageId: id });
      }),
    );
    for (let count = 0; count < 2; count++)
      this.ledger.send(instance, settings.publisher.timeoutMs, (id) => (ids.push(id), committed));
  }

  private inBulk(instance: Instance): void {
    const { contract } = this;
    const pending: { id: string; resolve: (value: unknown) => void; reject: (error: unknown) => void }[] = [];
    // An item's deadline starts only when the item is pulled.
    for (let count = 0; count < 4; count++)
      this.ledger.send(
        instance,
        undefined,
        (id) => new Promise((resolve, reject) => pending.push({ id, resolve, reject })),
      );
    const items = pending.map(({ id }) => ({
      contract,
      payload: this.payloadOf(id),
      options: { messageId: id },
    }));
    instance.runtime.publisher.publishAll(items).subscribe({
      next: (result) =>
        result.ok ? pending[result.index]!.resolve(result) : pending[result.index]!.reject(result.error),
      // Only a closed module ends it early, and then the process ends too.
      error: (error: Error) => instance.note(`publishAll ends: ${error.message}`),
    });
  }

  private payloadOf(id: string): Payload {
    return { id, key: this.random.pick(this.keys) };
  }
}
