import { Inject } from '@nestjs/common';
import { RabbitError } from '../../primitives/errors.js';
import { demand, fields, integer, name, oneOf, text } from '../../primitives/option-parser.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import type { SagaId } from '../postgres/saga-row.js';
import type { SagaFilter, SagaRecord } from '../views.js';
import type { SagaStore } from './saga-store.js';

// `nestjs-warren/sagas` exports these. They stand here because `RabbitOutboxModule` provides `Sagas`.

export interface SagaAbortOptions {
  /** It is kept in the record's `endedBy`. */
  reason?: string;
}

const CENTURY_MS = 100 * 365 * 86_400_000;

const filterParser = fields<SagaFilter>({
  status: oneOf('running', 'completed'),
  olderThanMs: integer(0, CENTURY_MS),
  limit: integer(1, 10_000),
});
const abortParser = fields<SagaAbortOptions>({ reason: text });

/**
 * Reads and ends the sagas of this service. Its methods join an open transaction, as `Publisher` does, and
 * reject with `DATABASE` when the database fails.
 *
 * @example
 * const overdue = await sagas.list('checkout', { status: 'running', olderThanMs: 3_600_000 });
 */
export class Sagas {
  /** @internal */
  constructor(private readonly store: SagaStore) {}

  /**
   * Gives `undefined` for a saga that never started, or that completed more than `retentionMs` ago. Rejects with
   * `PRECONDITION_FAILED` when the state has a newer version or does not fit the schema.
   */
  async find<State = unknown>(saga: string, key: string | number): Promise<SagaRecord<State> | undefined> {
    const found = await this.store.find(idOf(saga, key));
    if (!found) return undefined;
    const { record, state } = found;
    if (record.stateError === undefined) return { ...record, state: state as State };
    const message = `The saga with the key "${record.key}" cannot be read: ${record.stateError}`;
    throw new RabbitError('PRECONDITION_FAILED', message);
  }

  /** Running sagas come oldest first, and completed ones newest first. One that cannot be read has a `stateError`. */
  async list<State = unknown>(saga: string, filter: SagaFilter = {}): Promise<SagaRecord<State>[]> {
    demand(name, saga, "The saga's name");
    const found = await this.store.list(saga, demand(filterParser, filter, 'filter'));
    return found.map(({ record, state }) => ({ ...record, state: state as State }));
  }

  /**
   * Completes a running saga and cancels its timeouts. No method runs, so nothing is compensated, and later events
   * find a completed saga. Gives `false` when no saga is running for the key.
   */
  async abort(saga: string, key: string | number, options: SagaAbortOptions = {}): Promise<boolean> {
    return this.store.abort(idOf(saga, key), demand(abortParser, options, 'options').reason);
  }

  /** Removes a saga and its timeouts, so that its key can start again. Gives `false` when there is no such saga. */
  async delete(saga: string, key: string | number): Promise<boolean> {
    return this.store.delete(idOf(saga, key));
  }
}

function idOf(saga: string, key: string | number): SagaId {
  return {
    name: demand(name, saga, "The saga's name"),
    key: demand(text, typeof key === 'number' || typeof key === 'bigint' ? String(key) : key, 'The key'),
  };
}

/** The injection token of a connection's `Sagas`, for `app.get` and `overrideProvider`. */
export function getSagasToken(connection: string = DEFAULT_CONNECTION): typeof Sagas | symbol {
  return connection === DEFAULT_CONNECTION ? Sagas : Symbol.for(`nestjs-warren:Sagas:${connection}`);
}

/** Injects the `Sagas` of a named connection. */
export const InjectSagas = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getSagasToken(connection));
