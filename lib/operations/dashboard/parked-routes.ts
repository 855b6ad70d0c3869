import { onlyThese } from '../../poison/operation.js';
import type { PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { searchText } from '../../poison/search-text.js';
import { type Fields, flag, integer, listOf, name, text } from '../../primitives/option-parser.js';
import type { OperationControls } from './operations.js';
import {
  ageReading,
  causeReading,
  messageReading,
  pageReading,
  type QueueReading,
} from './parked-readings.js';
import { type Call, type Route, route } from './route.js';
import { searchRoute } from './search-route.js';

/** Without a filter, a selection is all the parked messages of the queue. */
interface Selection {
  queue: string;
  cause?: string;
  fingerprint?: string;
  text?: string;
}

/** The messages that the operator was shown. No other is touched, whatever was parked or removed since. */
interface Confirmed {
  queue: string;
  fingerprints: string[];
}

const selectionFields: Fields<Selection> = { queue: name, cause: name, fingerprint: name, text: searchText };
const confirmedFields: Fields<Confirmed> = { queue: name, fingerprints: listOf(name, 1) };
const LOGGED_FINGERPRINTS = 5;

function filtersOf({ cause, fingerprint, text }: Selection): PoisonOptions {
  return { cause, text, fingerprints: fingerprint === undefined ? undefined : [fingerprint] };
}

function describe({ queue, ...filters }: Selection): string {
  const chosen = Object.entries(filters).map(([key, value]) => `${key} ${JSON.stringify(value)}`);
  return `the parked messages of "${queue}"${chosen.length > 0 ? ` (${chosen.join(', ')})` : ''}`;
}

function describeConfirmed({ queue, fingerprints }: Confirmed): string {
  const named = fingerprints.slice(0, LOGGED_FINGERPRINTS).join(', ');
  const rest = fingerprints.length > LOGGED_FINGERPRINTS ? ', and more' : '';
  return `${fingerprints.length} of the parked messages of "${queue}" (${named}${rest})`;
}

/** `options` say where the poison queue is and which messages are chosen, and let the request stop the work. */
type Work = (
  poison: PoisonQueues,
  options: PoisonOptions,
  reply: Pick<OperationControls, 'sendLine' | 'showPartial'>,
) => Promise<unknown>;

async function operate(verb: string, selection: Selection, call: Call, work: Work): Promise<unknown> {
  const { queue } = selection;
  const { connection, operations, response, by } = call;
  const { host } = connection.parts;
  const { poisonQueue, republishExchange } = await connection.locationOf(queue);
  const info = { verb, isWrite: verb !== 'read', connection: host.name, queue, poisonQueue, by };
  return operations.run(info, response, ({ signal, onProgress, ...reply }) =>
    work(host.poison, { poisonQueue, republishExchange, ...filtersOf(selection), signal, onProgress }, reply),
  );
}

function read(selection: Selection, call: Call, reading: QueueReading<unknown>): Promise<unknown> {
  return operate('read', selection, call, async (poison, options, { showPartial }) => {
    showPartial(reading.partial);
    await poison.look(selection.queue, options, reading.see);
    return reading.result();
  });
}

/** The routes that read or change a poison queue. Each replies with a stream of `OperationEvent`s. */
export const parkedRoutes: Record<string, Route> = {
  find: searchRoute,

  causes: route<{ queue: string }>('scan', { queue: name }, ['queue'], (selection, call) =>
    read(selection, call, causeReading(call.connection.parts.host.log.redactor)),
  ),

  ages: route<{ queue: string }>('scan', { queue: name }, ['queue'], (selection, call) =>
    operate('read', selection, call, async (poison, options) => {
      const { see, result } = ageReading();
      await poison.survey(selection.queue, options, see);
      return result();
    }),
  ),

  messages: route<Selection & { offset?: number }>(
    'scan',
    { ...selectionFields, offset: integer(0) },
    ['queue'],
    ({ offset = 0, ...selection }, call) =>
      read(selection, call, pageReading(offset, call.connection.parts.host.log.redactor)),
  ),

  message: route<{ queue: string; fingerprint: string; identity?: string; reveal?: boolean }>(
    'scan',
    { queue: name, fingerprint: name, identity: name, reveal: flag },
    ['queue', 'fingerprint'],
    ({ queue, fingerprint, identity, reveal }, call) => {
      if (reveal) call.audit(`see the secrets in ${describe({ queue, fingerprint })}`);
      const { redactor } = call.connection.parts.host.log;
      return read({ queue }, call, messageReading(fingerprint, identity, redactor, reveal));
    },
  ),

  export: route<Selection>('scan', selectionFields, ['queue'], (selection, call) => {
    call.audit(`export ${describe(selection)}`);
    return operate('read', selection, call, (poison, options, { sendLine }) =>
      poison.export(selection.queue, sendLine, options),
    );
  }),

  replay: route<Confirmed & { ratePerSecond?: number; maxDepth?: number }>(
    'write',
    { ...confirmedFields, ratePerSecond: integer(1), maxDepth: integer(1) },
    ['queue', 'fingerprints'],
    ({ ratePerSecond, maxDepth, ...chosen }, call) => {
      call.audit(`replay ${describeConfirmed(chosen)}`);
      const where = onlyThese(chosen.fingerprints);
      return operate('replay', chosen, call, (poison, options) =>
        poison.replay(chosen.queue, { ...options, where, ratePerSecond, maxDepth }),
      );
    },
  ),

  delete: route<Confirmed>('write', confirmedFields, ['queue', 'fingerprints'], (chosen, call) => {
    call.audit(`delete ${describeConfirmed(chosen)}`);
    return operate('delete', chosen, call, (poison, options) =>
      poison.purge(chosen.queue, { ...options, where: onlyThese(chosen.fingerprints) }),
    );
  }),

  edit: route<{ queue: string; fingerprint: string; body: string }>(
    'write',
    { queue: name, fingerprint: name, body: text },
    ['queue', 'fingerprint', 'body'],
    ({ queue, fingerprint, body }, call) => {
      call.audit(`edit and replay the parked message ${fingerprint} of "${queue}"`);
      return operate(
        'edit',
        { queue },
        call,
        (poison, { poisonQueue, republishExchange, signal, onProgress }) =>
          poison.edit(queue, { poisonQueue, republishExchange, signal, onProgress, fingerprint, body }),
      );
    },
  ),

  stop: route<{ id: string }>('write', { id: name }, ['id'], async ({ id }, { operations, audit, by }) => {
    audit(`stop the operation ${id}`);
    operations.stop(id, by);
    return {};
  }),
};
