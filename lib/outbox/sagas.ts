import { Inject } from '@nestjs/common';
import { errorText } from '../logging/text.js';
import { RabbitError } from '../message/errors.js';
import { demand, fields, integer, name, oneOf, text } from '../options/option-parser.js';
import type { SagaFilter, SagaRecord } from '../runtime/saga-records.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';
import type { SagaQueries } from './sql/saga-queries.js';

// `nestjs-warren/sagas` exports these. They stand here because `RabbitOutboxModule` provides `Sagas`.

const DEFAULT_LIMIT = 100;
const CENTURY_MS = 100 * 365 * 86_400_000;

const filterParser = fields<SagaFilter>({
  status: oneOf('running', 'completed'),
  olderThanMs: integer(0, CENTURY_MS),
  limit: integer(1, 10_000),
});

/**
 * Reads the sagas of this service. Its methods reject with `UNREACHABLE` when the database cannot be read.
 *
 * @example
 * const overdue = await sagas.list('checkout', { status: 'running', olderThanMs: 3_600_000 });
 */
export class Sagas {
  /** @internal */
  constructor(private readonly queries: SagaQueries) {}

  /** Gives `undefined` for a saga that never started, or that completed more than `retentionMs` ago. */
  async find<State = unknown>(saga: string, key: string | number): Promise<SagaRecord<State> | undefined> {
    const id = {
      name: demand(name, saga, "The saga's name"),
      key: demand(text, typeof key === 'number' ? String(key) : key, 'The key'),
    };
    return (await this.queries.find(id).catch(unreadable)) as SagaRecord<State> | undefined;
  }

  /** Running sagas come oldest first, and completed ones newest first. */
  async list<State = unknown>(saga: string, filter: SagaFilter = {}): Promise<SagaRecord<State>[]> {
    demand(name, saga, "The saga's name");
    const { status, olderThanMs = 0, limit = DEFAULT_LIMIT } = demand(filterParser, filter, 'filter');
    const records: SagaRecord[] = [];
    for (const wanted of status ? [status] : (['running', 'completed'] as const))
      records.push(
        ...(await this.queries.list(saga, wanted, olderThanMs, limit - records.length).catch(unreadable)),
      );
    return records as SagaRecord<State>[];
  }
}

function unreadable(cause: unknown): never {
  throw new RabbitError('UNREACHABLE', `The sagas cannot be read: ${errorText(cause)}`, { cause });
}

/** The injection token of a connection's `Sagas`, for `app.get` and `overrideProvider`. */
export function getSagasToken(connection: string = DEFAULT_CONNECTION): typeof Sagas | symbol {
  return connection === DEFAULT_CONNECTION ? Sagas : Symbol.for(`nestjs-warren:Sagas:${connection}`);
}

/** Injects the `Sagas` of a named connection. */
export const InjectSagas = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getSagasToken(connection));
