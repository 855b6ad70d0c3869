import type { VNode } from 'preact';
import type { Gap, Hit, Place } from '../../lib/operations/search/search-results.js';
import {
  amountRead,
  listed,
  nameOf,
  stoppedGap,
  sumOf,
  unfinished,
} from '../../lib/operations/search/search-wording.js';
import { Callout, Placeholder, Time } from '../components/feedback.js';
import { Icon } from '../components/icon.js';
import { SearchBox } from '../components/search-box.js';
import { SearchHit } from '../components/search-hit.js';
import { Card, PageHeading } from '../components/sections.js';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import { agreeToRead } from '../data/use-scan.js';
import { type ConnectionSearch, type PageSearch, startSearch, useSearch } from '../data/use-search.js';
import { number, sentence } from '../format.js';

const placeOf = (hit: Hit): string =>
  hit.kind === 'parked' ? hit.poisonQueue : hit.kind === 'outbox' ? hit.state : 'sagas';
const titleOf = ({ kind, name }: Place): string =>
  kind === 'parked' ? `Parked in ${name}` : kind === 'outbox' ? `In the outbox, ${name}` : 'Sagas';

function PlaceCard({
  place,
  part,
  search,
}: {
  place: Place;
  part: ConnectionSearch;
  search: PageSearch;
}): VNode {
  const { queues, writes } = useDashboard();
  const hits = part.hits.filter((hit) => hit.kind === place.kind && placeOf(hit) === place.name);
  const more = place.matched - hits.length;
  const owners = queues.filter(
    ({ connection, poisonQueue }) =>
      place.kind === 'parked' && connection === part.connection && poisonQueue === place.name,
  );
  return (
    <Card
      title={titleOf(place) + (search.parts.length > 1 ? ` (${part.connection})` : '')}
      tools={
        <span class="muted small">
          {number(place.matched)} found among {number(place.read)}
        </span>
      }
    >
      <ul class="rows">
        {hits.map((hit, index) => (
          <SearchHit key={index} hit={hit} connection={part.connection} search={search} />
        ))}
      </ul>
      {(more > 0 || (owners.length > 0 && place.matched > 1)) && (
        <div class="card-footer">
          <span class="grow muted">
            {more > 0 && `${number(more)} more. A longer text narrows them down.`}
          </span>
          {!search.isRevealed &&
            owners.map((queue) => (
              <a
                key={queue.name}
                class="button"
                href={linkToQueue(queue, ['messages'], { text: search.text })}
                onClick={() => agreeToRead(writes, queue)}
              >
                {owners.length > 1 ? `List those of ${queue.name}` : 'List them all'}
              </a>
            ))}
        </div>
      )}
    </Card>
  );
}

function gapsOf({ parts, isStopped }: PageSearch): Gap[] {
  const gaps = parts.flatMap(({ connection, notSearched }) =>
    notSearched.map((gap) => (parts.length > 1 ? { ...gap, what: `${gap.what} (${connection})` } : gap)),
  );
  return isStopped ? [stoppedGap(parts.flatMap(({ places }) => places)), ...gaps] : gaps;
}

function Results({ search, again }: { search: PageSearch; again: (isRevealed: boolean) => void }): VNode {
  const { writes } = useDashboard();
  const { parts, isRunning, isRevealed } = search;
  const places = parts.flatMap((part) => part.places);
  const gaps = gapsOf(search);
  const matched = sumOf(places, 'matched');
  const isWhole = !gaps.some(({ isFailure }) => isFailure);
  const read = amountRead(places);
  const scans = places.filter(({ state, total }) => state === 'searching' && total);
  const reading = places.filter(({ state }) => state === 'searching');
  const current = reading.length > 0 ? reading : unfinished(places);
  const found = matched === 0 ? 'No match' : matched === 1 ? '1 match' : `${number(matched)} matches`;
  const verdict = isRunning ? `${found} so far` : isWhole ? found : `${found}, but the search is incomplete`;
  // A place keeps the turn of its first hit, so that no card moves when another appears.
  const cards = parts.flatMap((part) => {
    const turnOf = ({ kind, name }: Place): number =>
      part.hits.findIndex((hit) => hit.kind === kind && placeOf(hit) === name) + 1 || part.hits.length + 1;
    const filled = part.places.filter((place) => place.matched > 0);
    return filled.sort((a, b) => turnOf(a) - turnOf(b)).map((place) => ({ place, part }));
  });

  return (
    <>
      <div class="search-state">
        <div class="grow">
          <h2 aria-live="polite" class={isRunning || isWhole ? undefined : 'warning'}>
            {verdict}
          </h2>
          <p class="muted small">
            {read && `Read ${read}. `}
            {isRunning &&
              current.length > 0 &&
              `${reading.length > 0 ? 'Reading' : 'Waiting for'} ${listed(current.map(nameOf))}…`}
            {!isRunning && (
              <>
                Searched <Time at={search.startedAt} />.
              </>
            )}
          </p>
        </div>
        <div class="buttons">
          <button onClick={() => again(!isRevealed)}>
            {isRevealed ? 'Mask secrets' : 'Search secrets too'}
          </button>
          <button onClick={() => (isRunning ? search.stop() : again(isRevealed))}>
            {isRunning ? 'Stop' : 'Search again'}
          </button>
        </div>
        {isRunning &&
          (scans.length > 0 ? (
            <progress
              key="known"
              aria-label="Searching"
              max={sumOf(scans, 'total')}
              value={sumOf(scans, 'read')}
            />
          ) : (
            <progress key="unknown" aria-label="Searching" />
          ))}
      </div>
      {isRevealed && places.length > 0 && (
        <Callout tone="warning" title="Secrets are searched and shown, which the app has logged" />
      )}
      {writes > search.writes && <Callout title="These results are older than your last action" />}
      {cards.map(({ place, part }) => (
        <PlaceCard
          key={`${part.connection} ${place.kind} ${place.name}`}
          place={place}
          part={part}
          search={search}
        />
      ))}
      {gaps.length > 0 && (
        <Card title="Not searched">
          <ul class="rows gaps">
            {gaps.map(({ what, why, isFailure }, index) => (
              <li key={index}>
                <Icon name={isFailure ? 'warning' : 'neutral'} />
                <p class="grow">
                  <strong>{what}.</strong> <span class="muted">{sentence(why)}</span>
                </p>
              </li>
            ))}
          </ul>
        </Card>
      )}
    </>
  );
}

export function FindView({ text }: { text: string }): VNode {
  const { overview, writes } = useDashboard();
  const connections = overview.connections.map(({ name }) => name);
  const search = useSearch(text, connections, writes);
  const again = (isRevealed: boolean): void => startSearch(text, isRevealed, connections, writes);
  return (
    <>
      <PageHeading title="Search" />
      <SearchBox value={text} onRepeat={() => again(search?.isRevealed ?? false)} />
      {search && <Results search={search} again={again} />}
      {text === '' && (
        <Card>
          <Placeholder title="Where is that order?">
            One search reads the parked messages, the outbox and the sagas. Letter case does not count, and a
            number matches as a whole: 4711 finds ORD-004711, and not 147110.
          </Placeholder>
        </Card>
      )}
    </>
  );
}
