/** One saga as its row has it. */
export interface SagaRecord<State = unknown> {
  readonly key: string;
  readonly status: 'running' | 'completed';
  /** The stored JSON. It has not passed the saga's schema. */
  readonly state: State;
  /** The names of the timeouts that are set. */
  readonly timeouts: readonly string[];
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

/** A connection's sagas as the dashboard reads them, without importing their entry point. */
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
