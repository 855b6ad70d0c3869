import type { SagaContext } from '../../../../lib/persistence/sagas/saga-context.js';
import type { SagaRecord } from '../../../../lib/persistence/views.js';
import type { Instance } from '../../instance.js';
import type { Unfinished } from '../../workload.js';
import type { World } from '../../world.js';
import { query } from '../store/session.js';

export interface State {
  /** The names of the steps that have run. */
  steps?: string[];
}

/** What one run of a saga's method has done. */
export interface Step {
  readonly name: string;
  readonly kind: 'start' | 'step' | 'timeout';
  readonly completes: boolean;
  /** The earliest time of the timeout that it has set, in epoch milliseconds. */
  readonly dueMs?: number;
}

interface Model {
  readonly steps: string[];
  dueMs: number | undefined;
  endedBy: 'step' | 'timeout' | 'abort' | undefined;
}

/** Follows each saga through its commits, and holds each step against the steps before it. */
export class SagaLedger {
  private readonly sagas = new Map<string, Model>();
  /** The sagas whose timeout was parked, and so may never end. */
  private readonly stranded = new Set<string>();

  /** For a saga that has lost a commit, the instances that may have acked its timeout, and alone can repeat it. */
  private readonly keepers = new Map<string, readonly Instance[]>();

  private readonly firstDueTimes = new Map<string, number>();

  constructor(private readonly world: World) {}

  get endedKeys(): string[] {
    return [...this.sagas].filter(([, { endedBy }]) => endedBy).map(([key]) => key);
  }

  hasStarted(key: string): boolean {
    return this.sagas.has(key);
  }

  /** Adds a step to the saga's state, and to its transaction. */
  step(saga: SagaContext<State>, step: Step): Promise<void> {
    const { key, state } = saga;
    const [seen, ranMs] = [state.steps ?? [], this.world.clock.now()];
    state.steps = [...seen, step.name];
    return query(saga.transaction, (transaction) =>
      transaction.record(() => this.change(key, () => this.committed(key, step, seen, ranMs))),
    );
  }

  /** `abort` has given `true` in `tx`. */
  aborted(tx: unknown, key: string): Promise<void> {
    return query(tx, (transaction) =>
      transaction.record(() =>
        this.change(key, () => {
          const model = this.sagas.get(key);
          if (!model || model.endedBy) this.fail(key, 'was aborted while it was not running');
          else model.endedBy = 'abort';
        }),
      ),
    );
  }

  ignoredAsCompleted(key: string): void {
    // The step may have read the saga just before a failover.
    if (!this.sagas.get(key)?.endedBy && !this.keepers.has(key))
      this.fail(key, 'ignored an event, and has not ended');
  }

  strand(key: string): void {
    this.stranded.add(key);
  }

  /** A saga that has ended can no longer change, so its record must agree. */
  compare(key: string, record: SagaRecord<State> | undefined): void {
    const { steps, endedBy } = this.sagas.get(key)!;
    const expected = JSON.stringify(['completed', endedBy, steps]);
    const found = JSON.stringify([record?.status, record?.endedBy?.kind, record?.state.steps]);
    if (found !== expected) this.fail(key, `has the record ${found}, and should have ${expected}`);
  }

  unfinished(): Unfinished | undefined {
    for (const [key, { endedBy }] of this.sagas)
      if (
        !endedBy &&
        !this.stranded.has(key) &&
        (this.keepers.get(key) ?? []).every(({ isAlive }) => isAlive)
      )
        return { what: `the saga ${key} has not ended`, subjects: [key] };
    return undefined;
  }

  /** Gives the function that takes the change back. */
  private change(key: string, apply: () => void): () => void {
    const { world, sagas } = this;
    const before = structuredClone(sagas.get(key));
    const alive = world.instances.filter(({ isAlive }) => isAlive);
    apply();
    return () => {
      world.trace.note('db', `the saga ${key} loses a commit`);
      if (before) sagas.set(key, before);
      else sagas.delete(key);
      this.keepers.set(key, [...(this.keepers.get(key) ?? []), ...alive]);
    };
  }

  private committed(key: string, step: Step, seen: readonly string[], ranMs: number): void {
    const { name, kind, completes } = step;
    this.world.trace.note('db', `the saga ${key} commits ${name}`);
    if (this.sagas.has(key) === (kind === 'start'))
      return this.fail(key, `ran its ${kind} ${name} out of turn`);
    const model = this.sagas.get(key) ?? { steps: [], dueMs: undefined, endedBy: undefined };
    this.sagas.set(key, model);
    if (model.endedBy) this.fail(key, `ran ${name} after it had ended by ${model.endedBy}`);
    if (seen.join() !== model.steps.join())
      this.fail(key, `gave ${name} the state [${seen.join()}] after [${model.steps.join()}]`);
    if (kind === 'timeout' && ranMs < (model.dueMs ?? Infinity))
      this.fail(key, 'ran a timeout that was not due, or had been replaced');
    model.steps.push(name);
    // A step that runs again after a failover sets the same timeout, whose time may count from its first run.
    model.dueMs = this.firstDueTimes.get(`${key} ${name}`) ?? step.dueMs;
    if (model.dueMs !== undefined && !completes) this.firstDueTimes.set(`${key} ${name}`, model.dueMs);
    if (completes) model.endedBy = kind === 'timeout' ? 'timeout' : 'step';
  }

  private fail(key: string, text: string): void {
    this.world.fail('a saga ends once', `the saga ${key} ${text}`, key);
  }
}
