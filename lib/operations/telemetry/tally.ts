import { type Attributes, type Context, type Counter, propagation, type Span } from '@opentelemetry/api';
import { attempt } from './guarded.js';

/**
 * Counts one series. The SDK sorts and serialises the labels at each `add`, which costs more than starting a span, so the
 * counts of one tick are added together.
 */
export class Tally {
  private due: number = 0;
  private context: Context | undefined;

  constructor(
    private readonly counter: Counter,
    private readonly labels: Attributes,
  ) {}

  /** A count keeps its own context where that can matter: a recorded span may be an exemplar, and a view may read baggage. */
  count(span: Span, context: Context): void {
    if (span.isRecording() || propagation.getBaggage(context))
      return this.counter.add(1, this.labels, context);
    this.context = context;
    if (this.due++ === 0) process.nextTick(() => this.flush());
  }

  private flush(): void {
    const { due, context } = this;
    this.due = 0;
    this.context = undefined;
    if (due > 0) attempt(() => this.counter.add(due, this.labels, context));
  }
}
