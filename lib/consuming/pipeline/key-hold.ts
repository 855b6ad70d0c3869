import type { Handler } from '../handlers/handler.js';
import type { PipelineHost } from './pipeline-host.js';

/**
 * Keeps an `orderBy` key from its next message until all work on this one has ended: its task, each call of the
 * handler, and its settlement.
 */
export class KeyHold {
  private readonly holders = new Map<object, (() => void) | undefined>();

  constructor(
    private readonly key: string,
    private readonly handler: Handler,
    private readonly host: PipelineHost,
  ) {}

  take(holder: object): void {
    this.holders.set(holder, undefined);
  }

  takeUntil(settled: Promise<void>): void {
    this.take(settled);
    void settled.then(() => this.release(settled));
  }

  release(holder: object): void {
    this.holders.get(holder)?.();
    if (this.holders.delete(holder) && this.holders.size === 0) this.host.limiter.keyFreed(this.key);
  }

  /** The call was aborted, and may never return. It is an obstacle until it does, or until `abandonAfterMs`. */
  aborted(call: object, queue: string): void {
    if (!this.holders.has(call)) return;
    const { name, settings } = this.handler;
    const { limiter, stalls, deps } = this.host;
    const { abandonAfterMs } = settings;
    const cause =
      `a call of ${name} was aborted and has not returned, so the later messages of its orderBy key wait; ` +
      'make the handler honour ctx.signal, or set abandonAfterMs';
    const removeObstacle = stalls.add(
      () => (limiter.hasWaiting(this.key) ? cause : undefined),
      abandonAfterMs === undefined,
    );
    const abandon = (): void => {
      const what = `A call of ${name} on queue "${queue}" has not returned ${abandonAfterMs} ms after its abort`;
      deps.log.warn(`${what}. Next: the later messages of its key run beside it.`);
      this.release(call);
    };
    const deadline =
      abandonAfterMs === undefined ? undefined : deps.deadlines.set(abandonAfterMs, { expire: abandon });
    this.holders.set(call, () => {
      removeObstacle();
      deadline?.cancel();
    });
  }
}
