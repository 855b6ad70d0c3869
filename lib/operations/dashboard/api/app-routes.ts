import type { Redactor } from '../../../primitives/logging/redactor.js';
import { cutToBytes } from '../../../primitives/logging/text.js';
import { name, oneOf } from '../../../messages/options/option-parser.js';
import { Refusal } from '../http/refusal.js';
import type { SagaRecord } from '../../../runtime/saga-records.js';
import { MAX_BODY_BYTES, MAX_ROWS, type SagaRow } from '../http/protocol.js';
import { type Route, route } from './route.js';

const LISTED_STATE_BYTES = 8192;

function served<T>(part: T | undefined, what: string): T {
  if (!part) throw new Refusal(404, 'NOT_FOUND', `This dashboard serves no ${what}`);
  return part;
}

function sagaRow(record: SagaRecord, maxBytes: number, redactor: Redactor): SagaRow {
  const { key, state, ...rest } = record;
  const whole = redactor.text(JSON.stringify(state));
  const shown = cutToBytes(whole, maxBytes);
  return { ...redactor.texts(rest), key, state: shown, isTruncated: shown.length < whole.length };
}

const consumerRoute = (verb: 'pause' | 'resume'): Route =>
  route<{ queue: string }>('write', { queue: name }, ['queue'], async ({ queue }, call) => {
    call.audit(`${verb} this instance's consumer of "${queue}"`);
    await served(call.connection.parts.consumers, 'consumers')[verb](queue);
    return {};
  });

const outboxRowRoute = (verb: 'retry' | 'discard'): Route =>
  route<{ id: string }>('write', { id: name }, ['id'], async ({ id }, call) => {
    call.audit(`${verb} the outbox row ${id}`);
    if (await served(call.connection.parts.host.outbox, 'outbox')[verb](id)) return {};
    throw new Refusal(404, 'NOT_FOUND', `The row ${id} has left the outbox already`);
  });

/** The routes that need a running app: its consumers, its outbox and its sagas. */
export const appRoutes: Record<string, Route> = {
  pause: consumerRoute('pause'),
  resume: consumerRoute('resume'),
  'outbox-retry': outboxRowRoute('retry'),
  'outbox-discard': outboxRowRoute('discard'),

  sagas: route<{ saga: string; key?: string; status?: 'running' | 'completed' }>(
    'read',
    { saga: name, key: name, status: oneOf('running', 'completed') },
    ['saga'],
    async ({ saga, key, status }, call) => {
      const { sagaReader, sagas, log } = call.connection.parts.host;
      const reader = served(
        sagas.some((known) => known.name === saga) ? sagaReader : undefined,
        `saga "${saga}"`,
      );
      if (key === undefined) {
        const records = await reader.list(saga, { status, limit: MAX_ROWS });
        return records.map((record) => sagaRow(record, LISTED_STATE_BYTES, log.redactor));
      }
      const found = await reader.find(saga, key);
      return found ? [sagaRow(found, MAX_BODY_BYTES, log.redactor)] : [];
    },
  ),
};
