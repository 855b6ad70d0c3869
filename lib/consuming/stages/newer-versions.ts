import { versionOf } from '../../messages/contracts/versions.js';
import { Header } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { UnreadableError } from '../../primitives/errors.js';
import type { Delivery } from '../channel/delivery.js';
import { failureOf, type Handler, type Result } from '../handlers/handler.js';
import type { Stage, StageHost, Verdict } from '../pipeline/stage.js';

const MAX_WAIT_MS = 3_600_000;
const SHORTEST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 30_000;
const DEFAULT_DELAYS_MS = [1000, 5000, 30_000];

/** The handlers that have logged that newer messages are arriving. */
const warned = new WeakSet<Handler>();

/**
 * Decides about a message that this instance is too old for, such as one of a newer version. During a deploy a newer
 * instance will take it, so it goes back through a wait queue, without spending an attempt. It is parked when nobody has
 * taken it for an hour.
 */
export class NewerVersions implements Stage {
  static for(host: StageHost): Stage {
    return new NewerVersions(host);
  }

  /** Only a queue that has a contract with versions pays for this phase. */
  readonly inspect: Stage['inspect'];

  private constructor(private readonly host: StageHost) {
    if (host.plan.handlers.some(({ reader, readerFor }) => reader.versions ?? readerFor))
      this.inspect = (delivery, handler) => this.checkVersion(delivery, handler);
  }

  /** A handler can find that it is too old as well, as a saga does from its stored state. */
  review(verdict: Verdict): void {
    const { delivery, handler, result } = verdict;
    if (result instanceof Outcome && result.options.awaits === 'newer-instance')
      verdict.result = this.awaitNewerInstance(delivery, handler, result.options.reason ?? '');
  }

  /** This comes before decoding, since a newer version may have another format. */
  private checkVersion(delivery: Delivery, handler: Handler): Result | undefined {
    const { versions } = (handler.readerFor?.(delivery.exchange, delivery.routingKey) ?? handler).reader;
    if (!versions) return undefined;
    const stated = versionOf(delivery.ownHeaders[Header.schemaVersion]);
    if (stated <= versions.version) return undefined;
    const cause = `the message has version ${stated}, and its contract has version ${versions.version}`;
    return this.awaitNewerInstance(delivery, handler, cause);
  }

  private awaitNewerInstance(delivery: Delivery, handler: Handler, cause: string): Result {
    const { plan, deps } = this.host;
    const header = delivery.ownHeaders[Header.versionWaitMs];
    const waitedMs = delivery.isOwnCopy && typeof header === 'number' && header > 0 ? header : 0;
    // No other instance can take a message from a stream or from a temporary queue.
    if (plan.queueKind !== 'work' || waitedMs >= MAX_WAIT_MS)
      return failureOf(new UnreadableError('unhandled', cause));
    if (!warned.has(handler)) {
      warned.add(handler);
      const next =
        'Such messages wait up to an hour for a newer instance, and are then parked. This is logged once';
      deps.log.warn(`${handler.name} cannot take a message: ${cause}. ${next}.`);
    }
    const delayMs = nextDelay(handler, waitedMs);
    const headers = { [Header.versionWaitMs]: waitedMs + delayMs };
    return Outcome.republish({ counted: false, delayMs, headers });
  }
}

/** The delays grow with the wait. The handler's own are preferred, since their wait queues may be the only ones allowed. */
function nextDelay({ settings: { retry } }: Handler, waitedMs: number): number {
  const own = retry.delaysMs.filter((delayMs) => delayMs >= SHORTEST_DELAY_MS && delayMs <= LONGEST_DELAY_MS);
  const delays = own.length > 0 ? own : DEFAULT_DELAYS_MS;
  return Math.max(Math.min(...delays), ...delays.filter((delayMs) => delayMs <= waitedMs));
}
