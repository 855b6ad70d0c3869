import { NOT_ABORTED } from '../../persistence/browsing/outcomes.js';
import { searchSaga } from '../../persistence/browsing/row-matches.js';
import { shownSaga } from '../../persistence/browsing/shown-rows.js';
import type { SagaName } from '../../persistence/store/status-store.js';
import { type SagaRecord, sagasOf } from '../../persistence/views.js';
import { type Fields, flag, name, oneOf, text } from '../../primitives/option-parser.js';
import type { SagaDetail } from './database-protocol.js';
import {
  batchOf,
  databaseFor,
  type Listing,
  listingFields,
  LISTED_BYTES,
  readInTime,
} from './database-reads.js';
import { HttpError } from './http.js';
import { MAX_BODY_BYTES } from './protocol.js';
import { type Route, route } from './route.js';

const kindFields: Fields<SagaName> = { owner: name, name };

export const sagaRoutes: Record<string, Route> = {
  // An app knows its sagas even while its database is away.
  'saga-names': route<object>('read', {}, [], (_, call) =>
    readInTime(call, {}, async ({ owner, sagas }): Promise<SagaName[]> =>
      owner === undefined
        ? sagas.names()
        : sagasOf(call.connection.parts.host).map((saga) => ({ owner, name: saga.name })),
    ),
  ),

  sagas: route<SagaName & Listing & Pick<SagaRecord, 'status'>>(
    'read',
    { ...kindFields, ...listingFields, status: oneOf('running', 'completed') },
    ['owner', 'name', 'status'],
    (input, call) =>
      readInTime(call, input, ({ sagas }) =>
        batchOf(
          input,
          call,
          (options) => sagas.list(input, input.status, options),
          (saga, wanted) => searchSaga(saga, wanted),
          (saga, redactor) => shownSaga(saga, LISTED_BYTES, redactor),
        ),
      ),
  ),

  saga: route<SagaName & { key: string; reveal?: boolean }>(
    'scan',
    { ...kindFields, key: text, reveal: flag },
    ['owner', 'name', 'key'],
    async (input, call): Promise<SagaDetail | null> => {
      const { host } = call.connection.parts;
      if (input.reveal) call.audit(`see the secrets in the saga "${input.name}" with the key "${input.key}"`);
      const saga = await readInTime(call, input, ({ sagas }) => sagas.find(input, input.key));
      if (!saga) return null;
      const hasClass = sagasOf(host).some((known) => known.name === saga.name);
      return { ...shownSaga(saga, MAX_BODY_BYTES, input.reveal ? undefined : host.log.redactor), hasClass };
    },
  ),

  'saga-abort': route<SagaName & { key: string; revision: string; reason?: string }>(
    'write',
    { ...kindFields, key: name, revision: name, reason: text },
    ['owner', 'name', 'key', 'revision'],
    async ({ key, revision, reason, ...kind }, call) => {
      call.audit(`abort the saga "${kind.name}" of "${kind.owner}" with the key "${key}"`);
      const signed = `${reason || 'no reason was given'} (by ${call.by})`;
      const result = await databaseFor(call).sagas.abort(kind, key, { revision, reason: signed });
      if (result === 'aborted') return {};
      throw new HttpError(409, 'PRECONDITION_FAILED', NOT_ABORTED[result]);
    },
  ),
};
