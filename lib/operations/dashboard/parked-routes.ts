import { noting, onlyThese } from '../../poison/operation.js';
import { causeOf, type ParkedMessage } from '../../poison/parked-message.js';
import { FURTHER_ERRORS } from '../../poison/parked-views.js';
import type { PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { type Fields, flag, integer, listOf, name, text } from '../../primitives/option-parser.js';
import type { OperationControls } from './operations.js';
import { MAX_BODY_BYTES, PAGE_SIZE } from './protocol.js';
import { type Call, type Route, route } from './route.js';

/** Without a cause or a fingerprint, a selection is all the parked messages of the queue. */
interface Selection {
  queue: string;
  cause?: string;
  fingerprint?: string;
  messageId?: string;
}

/** The messages that the operator was shown. No other is touched, whatever was parked or removed since. */
interface Confirmed {
  queue: string;
  fingerprints: string[];
}

const selectionFields: Fields<Selection> = { queue: name, cause: name, fingerprint: name, messageId: name };
const confirmedFields: Fields<Confirmed> = { queue: name, fingerprints: listOf(name, 1) };
const PREVIEW_BYTES = 4096;
const LOGGED_FINGERPRINTS = 5;

function filtersOf({ cause, fingerprint, messageId }: Selection): PoisonOptions {
  return {
    cause,
    fingerprints: fingerprint === undefined ? undefined : [fingerprint],
    ids: messageId === undefined ? undefined : [messageId],
  };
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
  sendLine: OperationControls['sendLine'],
) => Promise<unknown>;

async function operate(verb: string, selection: Selection, call: Call, work: Work): Promise<unknown> {
  const { queue } = selection;
  const { connection, operations, response, by } = call;
  const { host } = connection.parts;
  const { poisonQueue, republishExchange } = await connection.locationOf(queue);
  const info = { verb, isWrite: verb !== 'read', connection: host.name, queue, poisonQueue, by };
  return operations.run(info, response, ({ sendLine, ...controls }) =>
    work(host.poison, { poisonQueue, republishExchange, ...filtersOf(selection), ...controls }, sendLine),
  );
}

/** The routes that read or change a poison queue. Each replies with a stream of `OperationEvent`s. */
export const parkedRoutes: Record<string, Route> = {
  causes: route<{ queue: string }>('scan', { queue: name }, ['queue'], ({ queue }, call) =>
    operate('read', { queue }, call, async (poison, options) => {
      const seen = new Map<string, string[]>();
      const where = (message: ParkedMessage): boolean => {
        const { id } = causeOf(message);
        const fingerprints = seen.get(id) ?? [];
        seen.set(id, fingerprints);
        return noting(fingerprints)(message);
      };
      const { count, causes } = await poison.summarize(queue, { ...options, where });
      const listed = new Set(causes.map(({ id }) => id));
      const unlisted = [...seen].flatMap(([id, fingerprints]) => (listed.has(id) ? [] : fingerprints));
      const views = causes.map((cause) => ({
        ...cause,
        isRemainder: cause.pattern === FURTHER_ERRORS,
        fingerprints: seen.get(cause.id) ?? unlisted,
      }));
      return { count, causes: views };
    }),
  ),

  messages: route<Selection & { offset?: number; reveal?: boolean }>(
    'scan',
    { ...selectionFields, offset: integer(0), reveal: flag },
    ['queue'],
    ({ offset, reveal, ...selection }, call) => {
      if (reveal) call.audit(`see the secrets in ${describe(selection)}`);
      const size =
        selection.fingerprint === undefined
          ? { limit: PAGE_SIZE, maxBodyBytes: PREVIEW_BYTES }
          : { limit: 1, maxBodyBytes: MAX_BODY_BYTES };
      return operate('read', selection, call, async (poison, options) => {
        const fingerprints: string[] = [];
        const page = { ...options, ...size, offset, reveal, where: noting(fingerprints) };
        const { matched, messages } = await poison.page(selection.queue, page);
        return { matched, fingerprints, messages };
      });
    },
  ),

  export: route<Selection>('scan', selectionFields, ['queue'], (selection, call) => {
    call.audit(`export ${describe(selection)}`);
    return operate('read', selection, call, (poison, options, sendLine) =>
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
      return operate('edit', { queue }, call, (poison, { poisonQueue, republishExchange, signal }) =>
        poison.edit(queue, { poisonQueue, republishExchange, signal, fingerprint, body }),
      );
    },
  ),

  stop: route<{ id: string }>('write', { id: name }, ['id'], async ({ id }, { operations, audit }) => {
    audit(`stop the operation ${id}`);
    operations.stop(id);
    return {};
  }),
};
