import type { Deadlines } from '../../async/deadlines.js';
import { onAbort } from '../../async/waiting.js';
import { type BufferLimit, weightOf } from './buffer-limit.js';
import type { PublishReadiness } from './publish-readiness.js';
import type { PendingPublish } from './pending-publish.js';

/** Lets messages into an outbox: charges each to the budget, and starts its deadline and the watch on its signal. */
export class Admission {
  constructor(
    private readonly bufferLimit: BufferLimit | undefined,
    private readonly deps: { readonly deadlines: Deadlines; readonly readiness: PublishReadiness },
  ) {}

  /** Fails the publication when it gives `false`. */
  admit(publish: PendingPublish, closedBecause: string | undefined): boolean {
    const { message, signal, timeoutMs } = publish.request;
    const { bufferLimit } = this;
    const weight = bufferLimit ? weightOf(message) : 0;
    if (closedBecause !== undefined) publish.fail('CLOSED', closedBecause);
    else if (signal?.aborted) abort(publish);
    else if (bufferLimit && !bufferLimit.take(weight)) {
      const held = `${bufferLimit.count} messages of ${bufferLimit.bytes} bytes are unconfirmed`;
      const caps = `maxBuffered is ${bufferLimit.maxCount} and maxBufferedBytes is ${bufferLimit.maxBytes}`;
      publish.fail(
        'BUFFER_FULL',
        [held, caps, this.deps.readiness.unavailableReason].filter(Boolean).join('; '),
      );
    } else {
      publish.weight = weight;
      if (timeoutMs > 0) publish.deadline = this.deps.deadlines.set(timeoutMs, publish);
      if (signal) publish.unwatch = onAbort(signal, abort.bind(undefined, publish));
    }
    return !publish.isEnded;
  }

  refund(publish: PendingPublish): void {
    if (publish.weight !== undefined) this.bufferLimit?.give(publish.weight);
    publish.weight = undefined;
  }
}

function abort(publish: PendingPublish): void {
  publish.fail('ABORTED', 'its signal was aborted', publish.request.signal?.reason);
}
