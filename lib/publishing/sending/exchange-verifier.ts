import { Semaphore } from '../../async/semaphore.js';
import { ignore } from '../../async/waiting.js';
import { refusalCode } from './confirm-policy.js';
import type { PublishReadiness } from './publish-readiness.js';
import { PublishChannel, type PublishChannelEvents } from './publish-channel.js';
import type { PendingPublish } from './pending-publish.js';
import { failAlike, type Route } from './route.js';

export interface TrialHost extends PublishChannelEvents {
  needsTrial(publish: PendingPublish): boolean;
  /** That of the newest publication. */
  lastSerial(): number;
  write(publishChannel: PublishChannel, publish: PendingPublish): void;
}

const MAX_TRIAL_CHANNELS = 16;

/** Writes a message that the broker may refuse on a channel of its own, where a refusal harms no other. */
export class ExchangeVerifier {
  private readonly publishChannels = new Set<PublishChannel>();
  private readonly semaphore = new Semaphore(MAX_TRIAL_CHANNELS);

  constructor(
    private readonly readiness: PublishReadiness,
    private readonly resends: boolean,
    private readonly host: TrialHost,
  ) {}

  /** Resolves when the publication is answered or ended, or is worth looking at again. */
  run(route: Route, publish: PendingPublish): Promise<void> {
    return this.semaphore.run(() => this.trial(route, publish));
  }

  async close(): Promise<void> {
    await Promise.all([...this.publishChannels].map((publishChannel) => publishChannel.close()));
  }

  private async trial(route: Route, publish: PendingPublish): Promise<void> {
    if (publish.isEnded || !this.host.needsTrial(publish)) return;
    const { exchange } = publish.request.message;
    const known = this.host.lastSerial();
    let finish: () => void = ignore;
    const publishChannel = new PublishChannel(
      {
        answered: (...answer) => (this.host.answered(...answer), finish()),
        closed: (_, unanswered, error) => {
          this.host.closed(publishChannel, unanswered, error);
          const code = refusalCode(error);
          if (code && publish.isEnded && /(no|access to) exchange '/.test(error.message)) {
            const isAlike = ({ request }: PendingPublish): boolean => request.message.exchange === exchange;
            failAlike(route, known, isAlike, code, error);
          }
          finish();
        },
      },
      this.resends,
    );
    this.publishChannels.add(publishChannel);
    try {
      await publishChannel.open(this.readiness.connection, 'confirm');
      if (publish.isEnded || !publishChannel.isOpen || !this.readiness.isOpenFor(publish.request.message))
        return;
      await new Promise<void>((resolve) => {
        finish = publish.onEnd = resolve;
        this.host.write(publishChannel, publish);
      });
    } finally {
      this.publishChannels.delete(publishChannel);
      void publishChannel.close();
    }
  }
}
