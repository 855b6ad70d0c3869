import { type QueueDraft, whyNotWithoutConsumer } from '../../consuming/handlers/handler.js';
import type { OptionRules } from '../../consuming/handlers/stage-options.js';
import { duration, fields, integer, name } from '../../primitives/option-parser.js';

declare module '../../consuming/handlers/stage-options.js' {
  interface StageOptions {
    /**
     * A limit from `defineLimit`, which holds over all handlers, instances and services that share the outbox's
     * database and schema. Waiting uses no timeout and no attempt. Boot fails without `RabbitOutboxModule`.
     *
     * During a wait of over a minute, messages stay in their queue. An aborted call that hangs loses its slot after
     * another `timeoutMs`, or a minute if that is longer. When the database is lost, attempts may start for up to 250
     * ms more. A failover can lose the latest counts, so after a restart or a failover nothing starts for one window
     * (a minute at most) or, with `concurrency`, for `leaseMs` if that is longer.
     *
     * The module's `handlers.<name>.limit` changes single fields for one handler, so set it for each handler of the
     * limit.
     */
    limit?: Limit;
  }
  interface StageRules {
    limit: typeof LIMIT_PLANNING.options;
  }
}

/** Give the rate (`max` and `perMs`), the `concurrency`, or both. A batch is one attempt. */
export interface LimitOptions {
  /** How many attempts may start in any `perMs`. */
  readonly max?: number;
  readonly perMs?: number;
  /** How many attempts may run at once. */
  readonly concurrency?: number;
  /**
   * The slots of a dead instance return within this time. An instance that cannot renew its slots for so long aborts its
   * running attempts, which then run again uncounted. Default 10 000, and at least 1000.
   */
  readonly leaseMs?: number;
}

export interface Limit extends LimitOptions {
  readonly name: string;
}

/**
 * Names a limit for the handler option `limit`. Boot checks the options, and fails with the handler's name. Where two
 * definitions of one name differ, that is reported, and the stricter holds.
 *
 * @example
 * const Psp = defineLimit('psp', { max: 50, perMs: 1000, concurrency: 10 });
 *
 * \@Consumer(Charges, { limit: Psp })
 * charge() {}
 */
export function defineLimit(limitName: string, options: LimitOptions): Limit {
  return Object.freeze({ ...options, name: limitName });
}

export const DEFAULT_LEASE_MS = 10_000;
/** A consumer does not hold deliveries through a longer wait. */
export const LONG_WAIT_MS = 60_000;

/** The part of the limit's stage that needs no database. */
export const LIMIT_PLANNING = {
  options: {
    limit: {
      // Configuration may change single fields, so `plan` checks that they are complete.
      parse: fields<Limit>({
        name,
        max: integer(1),
        perMs: duration(1),
        concurrency: integer(1),
        leaseMs: duration(1000),
      }),
      merge: (own: Limit, override: Limit): Limit => ({ ...own, ...override }),
      per: 'queue',
      takenBy: ['consumer', 'event', 'rpc', 'saga', 'stream'],
    },
  } as const satisfies OptionRules,

  plan({ options: { limit }, spec, problem }: QueueDraft): undefined {
    if (!limit) return;
    const { max, perMs, concurrency } = limit;
    if (limit.name === undefined) problem('limit needs a name; make it with defineLimit');
    if ((max === undefined) !== (perMs === undefined)) problem('limit.max and limit.perMs go together');
    else if (max === undefined && concurrency === undefined)
      problem('limit needs max and perMs, or concurrency, or all three');
    if ((perMs ?? 0) > LONG_WAIT_MS) problem(whyNotWithoutConsumer('a limit of over a minute', spec));
  },
};
