import { name, oneOf, text } from '../../options/option-parser.js';
import { Refusal } from '../http/refusal.js';
import { MAX_ROWS } from '../http/protocol.js';
import { type Call, type Route, route } from './route.js';
import type { ConnectionParts } from './served-connection.js';

function partOf<Key extends 'consumers' | 'outbox' | 'sagas'>(
  { connection }: Call,
  key: Key,
): NonNullable<ConnectionParts[Key]> {
  const part = connection.parts[key];
  if (!part) throw new Refusal(404, 'NOT_FOUND', `This dashboard serves no ${key}`);
  return part;
}

const consumerRoute = (verb: 'pause' | 'resume'): Route =>
  route<{ queue: string }>('write', { queue: name }, ['queue'], async ({ queue }, call) => {
    call.audit(`${verb} this instance's consumer of "${queue}"`);
    await partOf(call, 'consumers')[verb](queue);
    return {};
  });

const outboxRowRoute = (verb: 'retry' | 'discard'): Route =>
  route<{ id: string }>('write', { id: name }, ['id'], async ({ id }, call) => {
    call.audit(`${verb} the outbox row ${id}`);
    if (await partOf(call, 'outbox')[verb](id)) return {};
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
    { saga: name, key: text, status: oneOf('running', 'completed') },
    ['saga'],
    async ({ saga, key, status }, call) => {
      const sagas = partOf(call, 'sagas');
      if (!sagas.names.includes(saga)) throw new Refusal(404, 'NOT_FOUND', `There is no saga "${saga}"`);
      if (key === undefined) return sagas.list(saga, { status, limit: MAX_ROWS });
      const found = await sagas.find(saga, key);
      return found ? [found] : [];
    },
  ),
};
