import type { Connection } from '../../broker/connection/connection.js';
import { RabbitError } from '../../primitives/errors.js';
import { within } from '../../primitives/waiting.js';
import type { ConfirmWindow } from './confirm-window.js';

const CHECK_EVERY_MS = 2500;
const PROMPT_ANSWER_MS = 1000;

/**
 * Notices a channel on which confirms have stopped. After a quorum queue's elections, the broker can leave one
 * channel's messages for that queue unanswered, later ones too, while it confirms those of other channels.
 */
export class StallWatch {
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly window: Pick<ConfirmWindow<unknown>, 'oldest'>,
    private readonly stalled: (error: RabbitError) => void,
  ) {}

  /** Watches until nothing is unanswered. */
  start(): void {
    if (!this.timer) this.checkLater();
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  /** `suspect` was stuck at the last check. One check is not enough: an alarm or a stall may just have ended. */
  private checkLater(suspect?: number): void {
    const oldest = this.window.oldest;
    if (oldest === undefined) this.timer = undefined;
    else this.timer = setTimeout(() => void this.check(oldest, suspect), CHECK_EVERY_MS).unref();
  }

  private async check(oldest: number, suspect: number | undefined): Promise<void> {
    const isStuck = (): boolean => this.window.oldest === oldest && this.connection.blockedBy === undefined;
    if (!(isStuck() && (await this.answersPromptly()) && isStuck())) return this.checkLater();
    if (suspect !== oldest) return this.checkLater(oldest);
    const why = `The broker left a message unconfirmed for ${2 * CHECK_EVERY_MS} ms, so its channel is replaced`;
    this.stalled(new RabbitError('TIMEOUT', why));
  }

  /** When the whole connection is stalled or slow, sending again would only make duplicates. */
  private async answersPromptly(): Promise<boolean> {
    const answered = this.connection.openChannel('plain').then((probe) => probe.close().then(() => true));
    return within(answered, PROMPT_ANSWER_MS, () => false).catch(() => false);
  }
}
