import type { ComponentChildren, VNode } from 'preact';
import type { Hit, OutboxHit, ParkedHit, SagaHit } from '../../lib/operations/search/search-results.js';
import { endingOf, isSagaTimeout, OUTBOX_VERBS } from '../../lib/persistence/browsing/outcomes.js';
import type { Action } from '../actions/action.js';
import { abortAction, rowsAction, VERB_LABELS } from '../actions/database-actions.js';
import { deleteAction, replayAction } from '../actions/parked-actions.js';
import { linkTo } from '../data/address.js';
import { type Dashboard, useDashboard } from '../data/dashboard-context.js';
import { keepMessage, linkToMessage } from '../data/message-link.js';
import { agreeToRead } from '../data/use-scan.js';
import type { PageSearch } from '../data/use-search.js';
import { destinationOf } from '../format.js';
import { Badge, Time } from './feedback.js';
import type { Tone } from './icon.js';

interface HitProps {
  readonly hit: Hit;
  readonly connection: string;
  readonly search: PageSearch;
}

interface Description {
  readonly state: string;
  readonly tone: Tone;
  readonly title: string;
  readonly href?: string;
  readonly onOpen?: () => void;
  readonly details: ComponentChildren;
  readonly actions: Readonly<Record<string, Action>>;
}

function ofParked(
  hit: ParkedHit,
  { connection, search }: HitProps,
  { queues, writes }: Dashboard,
): Description {
  const { message } = hit;
  const queue = queues.find((item) => item.connection === connection && item.name === hit.queue);
  const shown = {
    state: 'parked',
    tone: 'critical',
    title: message.messageId ?? 'A message without an id',
  } as const;
  const details = (
    <>
      Parked <Time at={message.parkedAt} /> · {message.error ?? message.reason}
    </>
  );
  // The page has no view of a temporary queue.
  if (!queue)
    return {
      ...shown,
      actions: {},
      details: `Use warren poison show with --fingerprint ${message.fingerprint}`,
    };
  const facts = [['Message id', message.messageId] as const, ['Error', message.error] as const];
  const chosen = { queue, fingerprints: [message.fingerprint], filters: {}, facts };
  return {
    ...shown,
    details,
    href: linkToMessage(queue, message),
    onOpen() {
      agreeToRead(writes, queue);
      if (!search.isRevealed && search.writes === writes && !search.outcomes.has(hit))
        keepMessage(writes, queue, message, search.startedAt);
    },
    actions: { Replay: replayAction(chosen), Delete: deleteAction(chosen) },
  };
}

function ofOutbox(hit: OutboxHit, { connection }: HitProps): Description {
  const { state, owner, id, error, dueAt, createdAt } = hit;
  return {
    state,
    tone: state === 'stuck' ? 'critical' : 'neutral',
    title: `${isSagaTimeout(hit) ? "A saga's timeout, to" : 'To'} ${destinationOf(hit)}`,
    href: linkTo(['outbox', 'rows', id], { connection, owner }),
    details: (
      <>
        {state === 'scheduled' ? 'Due' : 'Written'} <Time at={createdAt ?? dueAt ?? undefined} />
        {error && ` · ${error}`}
      </>
    ),
    actions: Object.fromEntries(
      OUTBOX_VERBS[state].map((verb) => [VERB_LABELS[verb], rowsAction(verb, [hit], connection)]),
    ),
  };
}

function ofSaga(hit: SagaHit, { connection }: HitProps): Description {
  const { owner, name, key, status, endedBy, updatedAt } = hit;
  return {
    state: status === 'running' ? status : endingOf(hit),
    tone: endedBy && endedBy.kind !== 'step' ? 'warning' : 'neutral',
    title: `${name} ${key}`,
    href: linkTo(['sagas', name, key], { connection, owner }),
    details: (
      <>
        Last changed <Time at={updatedAt} />
      </>
    ),
    actions: status === 'running' ? { Abort: abortAction(hit, connection) } : {},
  };
}

export function SearchHit(props: HitProps): VNode {
  const { hit, search } = props;
  const dashboard = useDashboard();
  const { state, tone, title, href, onOpen, details, actions } =
    hit.kind === 'parked'
      ? ofParked(hit, props, dashboard)
      : hit.kind === 'outbox'
        ? ofOutbox(hit, props)
        : ofSaga(hit, props);
  const { field, before, text, after } = hit.match;
  const outcome = search.outcomes.get(hit);

  // Searching again would read every queue once more, so the row says what became of it.
  const propose = (action: Action): void =>
    dashboard.propose({
      ...action,
      thenGoTo: undefined,
      async run(...given) {
        const done = await action.run(...given);
        search.outcomes.set(hit, typeof done === 'string' ? done : done.text);
        search.writes++;
        return done;
      },
    });

  return (
    <li class="hit">
      <div class="grow">
        <p class="hit-title">
          {outcome === undefined ? <Badge tone={tone}>{state}</Badge> : <Badge>was {state}</Badge>}
          {href === undefined ? (
            <strong>{title}</strong>
          ) : (
            <a href={href} onClick={onOpen}>
              {title}
            </a>
          )}
        </p>
        <p class="excerpt">
          <span class="muted">{field}</span>
          <bdi>
            {before}
            <mark>{text}</mark>
            {after}
          </bdi>
        </p>
        <p class="muted small clamped">{details}</p>
      </div>
      {outcome !== undefined && <p class="outcome small">{outcome}</p>}
      {outcome === undefined && !dashboard.overview.readOnly && Object.keys(actions).length > 0 && (
        <div class="buttons" role="group" aria-label={`Actions on ${title}`}>
          {Object.entries(actions).map(([label, action]) => (
            <button
              key={label}
              class={action.kind === 'destructive' ? 'risky' : undefined}
              onClick={() => propose(action)}
            >
              {label}
            </button>
          ))}
        </div>
      )}
    </li>
  );
}
