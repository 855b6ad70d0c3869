export interface ConsumerStatus {
  readonly queue: string;
  readonly handlers: readonly string[];
  /**
   * `standby`: another instance is active on this `orderBy` queue, and this one is ready to take over.
   * `down`: it should be consuming, and is not attached or cannot make progress.
   */
  readonly state: 'consuming' | 'standby' | 'paused' | 'down';
  /** Why it is down. */
  readonly error?: string;
  /** Set while any of its handlers fails on every message. That does not make the consumer down. */
  readonly failing?: readonly FailingHandler[];
  /** Set when it is down although it is attached, because its messages are held up. */
  readonly stalled?: true;
  /** Set when it has a `circuitBreaker`. An open one does not make the consumer down. */
  readonly circuit?: 'open' | 'closed';
}

/** A handler that fails on every message, as when something that it depends on is down. */
export interface FailingHandler {
  readonly handler: string;
  /** Its first failure since its last success, as an ISO 8601 time. */
  readonly since: string;
  /** The text of its latest failure. */
  readonly error: string;
}
