import { databaseOf } from '../../persistence/browsing/database-browser.js';
import { searchText } from '../../poison/search-text.js';
import { flag } from '../../primitives/option-parser.js';
import { parkingQueues, searchBroker } from '../search/search-broker.js';
import { searchDatabase } from '../search/search-database.js';
import type { Hit } from '../search/search-results.js';
import { Search } from '../search/search.js';
import { HITS_PER_PLACE, type SearchNews } from './parked-protocol.js';
import { type Call, type Route, route } from './route.js';

/** With hundreds of poison queues, the limit of each place would not bound a reply. */
const MAX_HITS = 200;

async function searchParked(search: Search, { connection, operations }: Call): Promise<void> {
  const { host, queues, isDatabaseOnly } = connection.parts;
  if (isDatabaseOnly)
    return search.passOver('Messages in the broker', 'The dashboard was started without a broker');
  const { value: status, error } = await connection.readStatus();
  if (!status) return search.fail('Parked messages', `The broker cannot be asked: ${error}`);
  const obstacle = (poisonQueue: string): string | undefined => operations.obstacleOn(host.name, poisonQueue);
  await searchBroker(search, { host, status, ofApp: queues ?? parkingQueues(host.queues), obstacle });
}

/** Searches all that one connection reaches. Each event of the reply brings the hits since the one before. */
export const searchRoute: Route = route<{ text: string; reveal?: boolean }>(
  'scan',
  { text: searchText, reveal: flag },
  ['text'],
  ({ text, reveal }, call) => {
    // The text may be a secret itself, so the log leaves it out.
    if (reveal) call.audit('search with the secrets revealed');
    const { connection, operations, response, by } = call;
    const { host } = connection.parts;
    const info = { verb: 'search', isWrite: false, connection: host.name, queue: '', poisonQueue: '', by };
    return operations.run(info, response, async ({ signal, showPartial }) => {
      const unsent: Hit[] = [];
      let count = 0;
      const onHit = (hit: Hit): void => {
        if (++count <= MAX_HITS) unsent.push(hit);
      };
      const { redactor } = host.log;
      const search = new Search({ text, reveal, redactor, limit: HITS_PER_PLACE, signal, onHit });
      const news = (): SearchNews => ({ ...search.report(), hits: unsent.splice(0) });
      showPartial(news);
      const database = databaseOf(host);
      if (!database)
        search.passOver('The outbox and sagas', 'The dashboard has no database for this connection');
      await Promise.all([
        searchParked(search, call),
        database && searchDatabase(search, database, host.clock),
      ]);
      return news();
    });
  },
);
