import type { ServerResponse } from 'node:http';
import { MAX_AUTHOR_LENGTH, pauseReason } from '../../consuming/consumers.js';
import { outboxOf, recurringOf, sagaReaderOf, type SagaRecord, sagasOf } from '../../persistence/views.js';
import { noting, onlyThese } from '../../poison/operation.js';
import { causeOf, type ParkedMessage } from '../../poison/parked-message.js';
import { FURTHER_ERRORS } from '../../poison/parked-views.js';
import type { PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { cutToBytes } from '../../primitives/logging/text.js';
import {
  fields,
  type Fields,
  flag,
  integer,
  listOf,
  name,
  oneOf,
  text,
} from '../../primitives/option-parser.js';
import { HttpError } from './http.js';
import type { OperationControls, Operations } from './operations.js';
import { MAX_BODY_BYTES, MAX_ROWS, PAGE_SIZE, type SagaRow } from './protocol.js';
import type { ServedConnection } from './served-connection.js';

interface Call {
  /** The connection that the request names, or else the first. */
  readonly connection: ServedConnection;
  readonly operations: Operations;
  readonly response: ServerResponse;
  /** Who is asking, for the log. */
  readonly by: string;
  /** The process that answers. */
  readonly instance: string | undefined;
  /** Logs that the caller does this, as in `pause the consumer of "emails"`, and later how it ended. */
  readonly audit: (action: string) => void;
}

export interface Route {
  /** A `read` and a `scan` are GET requests, and a `write` is a POST. A `scan` reads a poison queue. */
  readonly kind: 'read' | 'scan' | 'write';
  /** Resolves with the reply, unless it has written one itself. */
  run(input: unknown, call: Call): Promise<unknown>;
}

/** A route whose input has these fields and no others. */
function route<Input>(
  kind: Route['kind'],
  known: Fields<Input>,
  required: (keyof Input & string)[],
  run: (input: Input, call: Call) => Promise<unknown>,
): Route {
  const parser = fields<Input>(known, ...required);
  const checked = (input: unknown): Input => {
    const problems: string[] = [];
    const read = parser(input, '', problems);
    if (read !== undefined && problems.length === 0) return read;
    throw new HttpError(400, 'CONFIG', `The request is not valid: ${problems.join('; ')}`);
  };
  return { kind, run: (input, call) => run(checked(input), call) };
}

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

const LISTED_STATE_BYTES = 8192;

function served<T>(part: T | undefined, what: string): T {
  if (!part) throw new HttpError(404, 'NOT_FOUND', `This dashboard serves no ${what}`);
  return part;
}

function sagaRow(record: SagaRecord, maxBytes: number, redactor: Redactor): SagaRow {
  const { key, state, ...rest } = record;
  const whole = redactor.text(JSON.stringify(state));
  const shown = cutToBytes(whole, maxBytes);
  return { ...redactor.texts(rest), key, state: shown, isTruncated: shown.length < whole.length };
}

/** With `here`, only the instance that the page names acts, since a load balancer may have chosen another. */
const consumerRoute = (verb: 'pause' | 'resume'): Route =>
  route<{ queue: string; reason?: string; here?: string }>(
    'write',
    { queue: name, reason: pauseReason, here: name },
    ['queue'],
    async ({ queue, reason, here }, call) => {
      const everywhere = here === undefined;
      call.audit(
        everywhere
          ? `${verb} "${queue}" for every instance`
          : `${verb} the consumer of "${queue}" in ${here}`,
      );
      const consumers = served(call.connection.parts.consumers, 'consumers');
      if (!everywhere && here !== call.instance)
        throw new HttpError(
          409,
          'OTHER_INSTANCE',
          `The request reached ${call.instance}, and not ${here}; try again`,
        );
      const note = everywhere && { reason, by: call.by.slice(0, MAX_AUTHOR_LENGTH) };
      await (verb === 'pause'
        ? consumers.pause({ queue }, { everywhere, ...note })
        : consumers.resume({ queue }, { everywhere }));
      return {};
    },
  );

const outboxRowRoute = (verb: 'retry' | 'discard'): Route =>
  route<{ id: string }>('write', { id: name }, ['id'], async ({ id }, call) => {
    call.audit(`${verb} the outbox row ${id}`);
    if (await served(outboxOf(call.connection.parts.host), 'outbox')[verb](id)) return {};
    throw new HttpError(404, 'NOT_FOUND', `The row ${id} has left the outbox already`);
  });

/** The routes that need a running app: its consumers, its outbox, its recurring jobs and its sagas. */
export const appRoutes: Record<string, Route> = {
  pause: consumerRoute('pause'),
  resume: consumerRoute('resume'),
  'outbox-retry': outboxRowRoute('retry'),
  'outbox-discard': outboxRowRoute('discard'),

  'recurring-trigger': route<{ job: string }>('write', { job: name }, ['job'], async ({ job }, call) => {
    call.audit(`run the recurring job "${job}" now`);
    await served(recurringOf(call.connection.parts.host), 'recurring jobs').trigger(job);
    return {};
  }),

  sagas: route<{ saga: string; key?: string; status?: 'running' | 'completed' }>(
    'read',
    { saga: name, key: name, status: oneOf('running', 'completed') },
    ['saga'],
    async ({ saga, key, status }, call) => {
      const { host } = call.connection.parts;
      const { redactor } = host.log;
      const isKnown = sagasOf(host).some((known) => known.name === saga);
      const reader = served(isKnown ? sagaReaderOf(host) : undefined, `saga "${saga}"`);
      if (key === undefined) {
        const records = await reader.list(saga, { status, limit: MAX_ROWS });
        return records.map((record) => sagaRow(record, LISTED_STATE_BYTES, redactor));
      }
      const found = await reader.find(saga, key);
      return found ? [sagaRow(found, MAX_BODY_BYTES, redactor)] : [];
    },
  ),
};
