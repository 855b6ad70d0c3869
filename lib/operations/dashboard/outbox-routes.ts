import { outcomeSentences, type OutboxVerb } from '../../persistence/browsing/outcomes.js';
import { searchRow } from '../../persistence/browsing/row-matches.js';
import { shownRow } from '../../persistence/browsing/shown-rows.js';
import { rowId } from '../../persistence/outbox/outbox-inspector.js';
import type { MessageState } from '../../persistence/store/status-store.js';
import { recurringOf } from '../../persistence/views.js';
import { flag, listOf, name, oneOf } from '../../primitives/option-parser.js';
import { MAX_CHANGED } from './database-protocol.js';
import {
  batchOf,
  databaseFor,
  type Listing,
  listingFields,
  LISTED_BYTES,
  readInTime,
} from './database-reads.js';
import { HttpError, sendJson } from './http.js';
import { MAX_BODY_BYTES } from './protocol.js';
import { type Route, route, served } from './route.js';

const changeRoute = (verb: OutboxVerb): Route =>
  route<{ ids: string[] }>('write', { ids: listOf(rowId, 1) }, ['ids'], async ({ ids }, call) => {
    if (ids.length > MAX_CHANGED)
      throw new HttpError(400, 'CONFIG', `One request takes at most ${MAX_CHANGED} rows`);
    call.audit(`${verb} the outbox ${ids.length === 1 ? 'row' : 'rows'} ${ids.join(', ')}`);
    const outcome = await databaseFor(call).outbox.act(verb, ids);
    if (!outcome.failure) return { ...outcome, count: outcome.done.length };
    // The page needs to know how far it got, and the log that it failed.
    sendJson(call.response, 200, outcome);
    throw new Error([`${outcome.failure.error}.`, ...outcomeSentences(verb, outcome)].join(' '));
  });

/** The routes of the outbox's rows, and of the recurring jobs. */
export const outboxRoutes: Record<string, Route> = {
  'outbox-rows': route<Listing & { owner: string; state: MessageState }>(
    'read',
    { ...listingFields, owner: name, state: oneOf('waiting', 'stuck', 'scheduled') },
    ['owner', 'state'],
    (input, call) => {
      const { owner, state } = input;
      return readInTime(call, input, ({ outbox }) =>
        batchOf(
          input,
          call,
          (options) => outbox.scan(state, { ...options, owner }),
          (row, wanted) => searchRow(row, wanted).match,
          (row, redactor) => ({ ...shownRow(row, LISTED_BYTES, redactor), properties: {} }),
        ),
      );
    },
  ),

  'outbox-row': route<{ id: string; owner?: string; reveal?: boolean }>(
    'scan',
    { id: rowId, owner: name, reveal: flag },
    ['id'],
    async (input, call) => {
      const { id, owner, reveal } = input;
      if (reveal) call.audit(`see the secrets in the outbox row ${id}`);
      const row = await readInTime(call, input, ({ outbox }) => outbox.find(id, owner));
      const { redactor } = call.connection.parts.host.log;
      return row ? shownRow(row, MAX_BODY_BYTES, reveal ? undefined : redactor) : null;
    },
  ),

  'outbox-retry': changeRoute('retry'),
  'outbox-discard': changeRoute('discard'),
  'outbox-cancel': changeRoute('cancel'),

  'recurring-trigger': route<{ job: string }>('write', { job: name }, ['job'], async ({ job }, call) => {
    call.audit(`run the recurring job "${job}" now`);
    await served(recurringOf(call.connection.parts.host), 'recurring jobs').trigger(job);
    return {};
  }),
};
