/** What completed a saga: the step for an event, a timeout, or `Sagas.abort`. */
export type SagaEnding =
  | { readonly kind: 'step'; readonly event: string }
  | { readonly kind: 'timeout'; readonly timeout: string }
  | { readonly kind: 'abort'; readonly reason?: string };

/** One saga as its row has it. */
export interface SagaRecord<State = unknown> {
  readonly key: string;
  readonly status: 'running' | 'completed';
  /** What the next step would get: the stored JSON after the saga's upcasts and its schema. */
  readonly state: State;
  /** Why this instance cannot read the state. `list` then gives the record with `state: undefined`, and `find` rejects. */
  readonly stateError?: string;
  /** The saga's `version` when its state was last written. */
  readonly version: number;
  /** The names of the timeouts that are set. */
  readonly timeouts: readonly string[];
  /** When each of those timeouts is due, in ISO 8601. One that release 0.2.0 set has a time only until it is sent. */
  readonly dueAt: Readonly<Record<string, string>>;
  /** The names of the events that would run a method for this key now. */
  readonly listensTo: readonly string[];
  /** Missing while the saga is running, and when release 0.2.0 completed it. */
  readonly endedBy?: SagaEnding;
  /** In ISO 8601. */
  readonly startedAt: string;
  /** When its last step ran, in ISO 8601. */
  readonly updatedAt: string;
}

export interface SagaFilter {
  /** Default: the running sagas first, and then the completed ones. */
  status?: SagaRecord['status'];
  /** Only sagas that started at least this long ago. */
  olderThanMs?: number;
  /** Default 100, and at most 10 000. */
  limit?: number;
}

/**
 * A connection's sagas as the dashboard reads them, without importing their entry point. Here `state` is the stored
 * JSON, so that an operator also sees a state that this instance cannot read.
 */
export interface SagaReader {
  find(name: string, key: string): Promise<SagaRecord | undefined>;
  list(name: string, filter?: SagaFilter): Promise<SagaRecord[]>;
}

/** What a `@Saga` class reacts to, for describing the app. */
export interface SagaDescription {
  readonly name: string;
  readonly className: string;
  readonly queue: string;
  /** The names of the events that start it, of those that move it on, and of its timeouts. */
  readonly starts: readonly string[];
  readonly steps: readonly string[];
  readonly timeouts: readonly string[];
}
