import type { Deadlines } from '../core/deadlines.js';
import { onAbort } from '../core/waiting.js';
import { type Budget, weightOf } from './budget.js';
import type { Gate } from './gate.js';
import type { Publication } from './publication.js';

/** Lets messages into an outbox: charges each to the budget, and starts its deadline and the watch on its signal. */
export class Admission {
  constructor(
    private readonly budget: Budget | undefined,
    private readonly parts: { readonly deadlines: Deadlines; readonly gate: Gate },
  ) {}

  /** Fails the publication when it gives `false`. */
  admit(publication: Publication, closedBecause: string | undefined): boolean {
    const { message, signal, timeoutMs } = publication.request;
    const { budget } = this;
    const weight = budget ? weightOf(message) : 0;
    if (closedBecause !== undefined) publication.fail('CLOSED', closedBecause);
    else if (signal?.aborted) abort(publication);
    else if (budget && !budget.take(weight)) {
      const held = `${budget.count} messages of ${budget.bytes} bytes are unconfirmed`;
      const caps = `maxBuffered is ${budget.maxCount} and maxBufferedBytes is ${budget.maxBytes}`;
      publication.fail('BUFFER_FULL', [held, caps, this.parts.gate.obstacle].filter(Boolean).join('; '));
    } else {
      publication.weight = weight;
      if (timeoutMs > 0) publication.deadline = this.parts.deadlines.set(timeoutMs, publication);
      if (signal) publication.unwatch = onAbort(signal, abort.bind(undefined, publication));
    }
    return !publication.isEnded;
  }

  refund(publication: Publication): void {
    if (publication.weight !== undefined) this.budget?.give(publication.weight);
    publication.weight = undefined;
  }
}

function abort(publication: Publication): void {
  publication.fail('ABORTED', 'its signal was aborted', publication.request.signal?.reason);
}
