import { poisonQueueName } from '../../broker/topology/side-queues.js';
import { describeRoute } from '../../messages/message.js';
import {
  endingOf,
  isSagaTimeout,
  NEVER_TIMES_OUT,
  OUTBOX_VERBS,
} from '../../persistence/browsing/outcomes.js';
import { DEFAULT_SCHEMA } from '../../persistence/module/stores.js';
import type { Hit, OutboxHit, ParkedHit, SagaHit, SearchReport } from '../search/search-results.js';
import { amountRead, nameOf, sumOf } from '../search/search-wording.js';
import { shellWord } from '../status/findings.js';
import { sentence } from '../status/wording.js';
import { table } from './invocation.js';

/** The options that the next command needs too. Addresses are left out, since they hold passwords. */
interface CarriedFlags {
  readonly schema: string;
  readonly vhost?: string;
  readonly app?: string;
  readonly connection?: string;
}

type Row = readonly [label: string, value: string | null | undefined];

interface Description {
  readonly title: string;
  readonly facts: readonly Row[];
  readonly commands: readonly Row[];
}

const MAX_ERROR_SHOWN = 200;

const option = (name: string, value: string | undefined, unless?: string): string =>
  value === undefined || value === unless ? '' : ` --${name} ${shellWord(value)}`;

function ofParked({ queue, poisonQueue, message }: ParkedHit, flags: CarriedFlags): Description {
  const target =
    `${shellWord(queue)} --fingerprint ${message.fingerprint}` +
    option('poison-queue', poisonQueue, poisonQueueName(queue)) +
    option('vhost', flags.vhost) +
    option('app', flags.app) +
    option('connection', flags.connection);
  return {
    title: `Parked in "${poisonQueue}"`,
    facts: [
      ['id', message.messageId],
      ['parked', message.parkedAt],
      ['error', (message.error ?? message.reason).slice(0, MAX_ERROR_SHOWN)],
    ],
    commands: ['show', 'replay'].map((verb) => [verb, `warren poison ${verb} ${target}`]),
  };
}

function ofOutbox(hit: OutboxHit, flags: CarriedFlags): Description {
  const schema = option('schema', flags.schema, DEFAULT_SCHEMA);
  return {
    title: `In the outbox of "${hit.owner}", ${hit.state}`,
    facts: [
      ['id', hit.messageId],
      ['to', describeRoute(hit)],
      ['since', hit.createdAt],
      [hit.state === 'stuck' ? 'next try' : 'due', hit.dueAt],
      ['error', hit.error?.slice(0, MAX_ERROR_SHOWN)],
      ['note', isSagaTimeout(hit) ? NEVER_TIMES_OUT : undefined],
    ],
    commands: OUTBOX_VERBS[hit.state].map((verb) => [verb, `warren outbox ${verb} ${hit.id}${schema}`]),
  };
}

function ofSaga(hit: SagaHit, flags: CarriedFlags): Description {
  const { owner, name, key, status, updatedAt } = hit;
  const options = option('owner', owner) + option('schema', flags.schema, DEFAULT_SCHEMA);
  const target = `${key.startsWith('-') ? '-- ' : ''}${shellWord(name)} ${shellWord(key)}`;
  return {
    title: `Saga "${name}" of "${owner}", ${status === 'running' ? status : endingOf(hit)}`,
    facts: [
      ['key', key],
      ['changed', updatedAt],
    ],
    commands: status === 'running' ? [['abort', `warren saga abort${options} ${target}`]] : [],
  };
}

/** What was found and where, with the commands that act on it. */
export function hitLines(hit: Hit, flags: CarriedFlags): string[] {
  const { title, facts, commands } =
    hit.kind === 'parked'
      ? ofParked(hit, flags)
      : hit.kind === 'outbox'
        ? ofOutbox(hit, flags)
        : ofSaga(hit, flags);
  const { field, before, text, after } = hit.match;
  const rows: Row[] = [
    [field, before + text + after],
    ...facts.filter(([label]) => label !== field),
    ...commands.map(([verb, command]): Row => [`to ${verb}`, command]),
  ];
  return [title, ...table(rows.flatMap(([label, value]) => (value ? [['', label, value]] : []))), ''];
}

export function closingLines({ places, notSearched }: SearchReport, limit: number): string[] {
  const read = amountRead(places);
  return [
    ...places
      .filter(({ matched }) => matched > limit)
      .map((place) => `${place.matched - limit} more in ${nameOf(place)}; --limit prints more.`),
    read === '' ? 'Nothing was read.' : `Found ${sumOf(places, 'matched')} among ${read}.`,
    '',
    'Not searched:',
    ...notSearched.map(({ what, why }) => `  ${what}. ${sentence(why)}`),
  ];
}
