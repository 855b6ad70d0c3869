import { type RabbitOutboxOptions, wireOutbox } from '../../../lib/persistence/module/outbox-module.js';
import { fromStore } from '../../../lib/persistence/module/stores.js';
import type { Outbox } from '../../../lib/persistence/outbox/outbox.js';
import type { RecurringDeps } from '../../../lib/persistence/recurring/recurring-jobs.js';
import type { SagaDeps, Sagas } from '../../../lib/persistence/sagas/sagas.js';
import { WaitGroup } from '../../../lib/primitives/async.js';
import { errorText } from '../../../lib/primitives/errors.js';
import type { Instance } from '../instance.js';
import { type ClientOptions, DatabaseClient } from './store/client.js';
import { memoryStore } from './store/memory-store.js';
import type { DatabaseServer } from './store/server.js';

export type ServiceOptions = Omit<RabbitOutboxOptions, 'database'>;

/** What `RabbitOutboxModule` adds to one instance, without Nest. */
export class Service {
  readonly client: DatabaseClient;
  readonly sagaDeps: SagaDeps;
  readonly recurringDeps: RecurringDeps;
  readonly outbox: Outbox;
  readonly sagas: Sagas;
  private readonly requests = new WaitGroup();

  constructor(
    readonly instance: Instance,
    server: DatabaseServer,
    pool: ClientOptions,
    readonly options: ServiceOptions,
  ) {
    const { runtime } = instance;
    const process = {
      name: instance.name,
      clock: instance.appClock,
      get isAlive() {
        return instance.isAlive;
      },
      enter: (task: () => void) => instance.loop.enter(task),
    };
    this.client = new DatabaseClient(server, process, pool);
    const database = fromStore(({ idleMs }) => memoryStore(this.client, idleMs));
    const core = wireOutbox(runtime, { ...options, database });
    this.outbox = core.outbox;
    this.sagas = core.sagas;
    this.sagaDeps = core.sagaDeps;
    this.recurringDeps = core.recurringDeps;
    // An HTTP server lets its requests end before the app closes.
    runtime.extend({ stop: () => this.requests.whenZero() });
  }

  /** Runs a request's `outbox.transaction`. It gives the error, if there is one. */
  async request(
    what: string,
    timeoutMs: number,
    work: (tx: unknown) => Promise<unknown>,
  ): Promise<{ error: unknown } | undefined> {
    const { instance, requests } = this;
    instance.note(`begins ${what}`);
    requests.add();
    try {
      await this.outbox.transaction(work, { timeoutMs });
      instance.note(`has committed ${what}`);
      return undefined;
    } catch (error) {
      instance.note(`fails ${what}: ${errorText(error)}`);
      return { error };
    } finally {
      requests.remove();
    }
  }
}
