import { errorText, hasCode } from '../../primitives/errors.js';
import type { ConsumingDeps } from './consuming-deps.js';

/** Why a rejected message may not reach the exchange. */
interface Obstacle {
  readonly cause: string;
  /** Without this, the broker gave no answer, and the exchange may well exist. */
  readonly isMissing: boolean;
}

const ANSWER_HOLDS_MS = 1000;
/** The broker logs each refusal as an error, and permissions seldom change. */
const REFUSAL_HOLDS_MS = 60_000;

/**
 * The broker accepts a queue whose dead-letter exchange does not exist, and then discards what is rejected from it.
 * This class looks for the exchange, and one answer serves a burst of rejections.
 */
export class DeadLetterCheck {
  private answer: Promise<Obstacle | undefined> | undefined;
  /** The time is unset while the broker is being asked. */
  private answeredAt: number | undefined;
  private wasRefused: boolean = false;

  constructor(
    private readonly exchange: string,
    private readonly deps: ConsumingDeps,
  ) {}

  /** Never rejects. */
  findObstacle(): Promise<Obstacle | undefined> {
    const ageMs = this.answeredAt === undefined ? 0 : this.deps.clock.delays().elapsed() - this.answeredAt;
    if (this.answer && ageMs < (this.wasRefused ? REFUSAL_HOLDS_MS : ANSWER_HOLDS_MS)) return this.answer;
    this.answeredAt = undefined;
    return (this.answer = this.ask());
  }

  private async ask(): Promise<Obstacle | undefined> {
    const { exchange, deps, wasRefused } = this;
    this.wasRefused = false;
    try {
      await deps.topology.longNames.checkExchange(exchange);
      return undefined;
    } catch (error) {
      const subject = `its queue's dead-letter exchange "${exchange}"`;
      if (hasCode(error, 'NOT_FOUND')) return { cause: `${subject} does not exist`, isMissing: true };
      if (!hasCode(error, 'ACCESS_REFUSED'))
        return { cause: `${subject} could not be checked: ${errorText(error)}`, isMissing: false };
      // The broker dead-letters without this account's permissions, so the queue's arguments are trusted.
      this.wasRefused = true;
      if (!wasRefused)
        deps.log.warn(
          `This account may not check the dead-letter exchange "${exchange}". If it does not exist, the broker ` +
            'discards rejected messages. Any permission on the exchange allows the check.',
        );
      return undefined;
    } finally {
      this.answeredAt = deps.clock.delays().elapsed();
    }
  }
}
