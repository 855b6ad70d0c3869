import type { Extension, ExtensionHost } from '../../runtime/extension.js';
import type { OperatorStore } from '../store/store.js';
import { OutboxBrowser } from './outbox-browser.js';
import { type BrowsingApp, SagaBrowser } from './saga-browser.js';

/** What the dashboard and the command see of the database's rows. Reads reject with `DATABASE` when it fails. */
export interface DatabaseBrowser {
  readonly outbox: OutboxBrowser;
  readonly sagas: SagaBrowser;
}

export interface BrowsingExtension extends Extension {
  readonly database?: DatabaseBrowser;
}

/** Without an app, it covers every owner. */
export function browserOf(store: OperatorStore, app?: BrowsingApp): DatabaseBrowser {
  return { outbox: new OutboxBrowser(store, app?.owner), sagas: new SagaBrowser(store, app) };
}

/** A connection has one when it has a `RabbitOutboxModule`, or when the command was given a database. */
export function databaseOf(host: ExtensionHost): DatabaseBrowser | undefined {
  const extensions: readonly BrowsingExtension[] = host.extensions;
  return extensions.find(({ database }) => database)?.database;
}
