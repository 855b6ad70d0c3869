import { outboxOf, recurringOf, sagaReaderOf, type SagaRecord, sagasOf } from '../../persistence/views.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { cutToBytes } from '../../primitives/logging/text.js';
import { name, oneOf } from '../../primitives/option-parser.js';
import { HttpError } from './http.js';
import { MAX_BODY_BYTES, MAX_ROWS, type SagaRow } from './protocol.js';
import { type Route, route, served } from './route.js';

const LISTED_STATE_BYTES = 8192;

function sagaRow(record: SagaRecord, maxBytes: number, redactor: Redactor): SagaRow {
  const { key, state, ...rest } = record;
  const whole = redactor.text(JSON.stringify(state));
  const shown = cutToBytes(whole, maxBytes);
  return { ...redactor.texts(rest), key, state: shown, isTruncated: shown.length < whole.length };
}

const outboxRowRoute = (verb: 'retry' | 'discard'): Route =>
  route<{ id: string }>('write', { id: name }, ['id'], async ({ id }, call) => {
    call.audit(`${verb} the outbox row ${id}`);
    if (await served(outboxOf(call.connection.parts.host), 'outbox')[verb](id)) return {};
    throw new HttpError(404, 'NOT_FOUND', `The row ${id} has left the outbox already`);
  });

/** The routes of the outbox, the recurring jobs and the sagas. */
export const databaseRoutes: Record<string, Route> = {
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
