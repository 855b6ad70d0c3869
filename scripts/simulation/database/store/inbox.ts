import type { InboxEntry, InboxStore, RecordedEntry } from '../../../../lib/persistence/store/store.js';
import type { DatabaseClient } from './client.js';
import { DatabaseFailure } from './errors.js';
import type { ServerTransaction } from './server-transaction.js';
import { keyOf } from './tables.js';

const DUPLICATE_WAIT_MS = 250;

export async function recordEntries(
  transaction: ServerTransaction,
  entries: readonly InboxEntry[],
): Promise<RecordedEntry[]> {
  const recorded: RecordedEntry[] = [];
  const digests = entries.map(({ owner, identity }) => keyOf(owner, identity));
  for (const digest of digests.toSorted()) {
    const at = digests.indexOf(digest);
    recorded[at] = await recordEntry(transaction, digest, entries[at]!);
  }
  return recorded;
}

async function recordEntry(
  transaction: ServerTransaction,
  digest: string,
  { owner, pattern }: InboxEntry,
): Promise<RecordedEntry> {
  const { server } = transaction;
  const { inbox } = server.tables;
  await transaction.lock(inbox.lockOf(digest), DUPLICATE_WAIT_MS);
  const patterns = inbox.get(digest)?.patterns ?? [];
  const isNew = !patterns.includes(pattern);
  if (isNew)
    transaction.write(inbox, digest, { owner, patterns: [...patterns, pattern], handledMs: server.now });
  return { isNew, record: { digest, pattern, server: server.name } };
}

export function inboxStore(client: DatabaseClient): InboxStore {
  const { server } = client;
  return {
    probe: () => client.write(() => undefined),
    server: () => client.read(() => server.name),
    missing: (records, expected) =>
      client.read(({ inbox }) => {
        if (server.name !== expected) throw new DatabaseFailure('refused', 'another server has answered');
        return new Set(
          records.filter(({ digest, pattern }) => !inbox.get(digest)?.patterns.includes(pattern)),
        );
      }),
  };
}
