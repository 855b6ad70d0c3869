import type { Extension, ExtensionHost } from '../../runtime/extension.js';
import { type LimitStatus, readLimits } from '../limits/limit-status.js';
import { OutboxInspector } from '../outbox/outbox-inspector.js';
import { readJobs } from '../recurring/recurring-jobs.js';
import type { OperatorStore } from '../store/store.js';
import type { OutboxStatus, RecurringJobStatus } from '../views.js';
import { OutboxBrowser } from './outbox-browser.js';
import { type BrowsingApp, SagaBrowser } from './saga-browser.js';

/** What the dashboard and the command see of the database's rows. Reads reject with `DATABASE` when it fails. */
export interface DatabaseBrowser {
  /** An app's owner, the only one whose rows it reaches. The command has none, and reaches all. */
  readonly owner: string | undefined;
  readonly outbox: OutboxBrowser;
  readonly sagas: SagaBrowser;
  /** The counts of each owner that it reaches, without any messages. */
  statuses(): Promise<OutboxStatus[]>;
  jobs(): Promise<RecurringJobStatus[]>;
  limits(): Promise<LimitStatus[]>;
}

export interface BrowsingExtension extends Extension {
  readonly database?: DatabaseBrowser;
}

/** Without an app, it covers every owner. */
export function browserOf(store: OperatorStore, app?: BrowsingApp): DatabaseBrowser {
  const owner = app?.owner;
  const inspector = new OutboxInspector(store);
  return {
    owner,
    outbox: new OutboxBrowser(store, owner),
    sagas: new SagaBrowser(store, app),
    statuses: async () =>
      owner === undefined
        ? (await inspector.everyOwner(0)).map((status) => ({ ...status, unattended: [] }))
        : [await inspector.of(owner).status({ limit: 0 })],
    jobs: () => readJobs(store.recurring, owner),
    limits: () => readLimits(store.limits),
  };
}

/** A connection has one when it has a `RabbitOutboxModule`, or when the command was given a database. */
export function databaseOf(host: ExtensionHost): DatabaseBrowser | undefined {
  const extensions: readonly BrowsingExtension[] = host.extensions;
  return extensions.find(({ database }) => database)?.database;
}
