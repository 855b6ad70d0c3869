import { ChurnMap } from '../core/churn-map.js';
import { Header } from '../core/header-names.js';
import { newId } from '../core/new-id.js';
import type { Probes } from '../core/probe.js';
import { lossCode } from '../publishing/answers.js';
import type { Budget } from '../publishing/budget.js';
import { asRefusal, type Composer, readOptions } from '../publishing/composer.js';
import { Outbox, type OutboxParts } from '../publishing/outbox.js';
import { callOptionsShape } from '../publishing/publish-options.js';
import type { Targets } from '../publishing/targets.js';
import { DIRECT_REPLY_TO } from '../transport/port.js';
import { Call, type CallObserver, type CallParts } from './call.js';
import { expectationOf } from './expectation.js';

export interface SwitchboardParts extends OutboxParts, Pick<CallParts, 'codecs' | 'redactPayload'> {
  readonly targets: Targets;
  readonly composer: Composer;
  readonly budget: Budget;
  readonly probes: Probes;
}

const DEFAULT_TIMEOUT_MS = 30_000;

/** Places calls, and hands each reply to the call that it answers. */
export class Switchboard {
  readonly outbox: Outbox;
  private readonly pending = new ChurnMap<string, Call>();
  private readonly callParts: CallParts;

  constructor(private readonly parts: SwitchboardParts) {
    const { pending } = this;
    this.outbox = new Outbox(
      {
        channels: 'per-exchange',
        mode: 'confirm',
        resend: false,
        sendAttempts: 1,
        budget: parts.budget,
        // Direct reply-to needs its consumer on the channel before the first request.
        prepare: async (channel, lane) => {
          await channel.consume({
            queue: DIRECT_REPLY_TO,
            noAck: true,
            delivered: (message) => pending.get(message.properties.correlationId ?? '')?.replied(message),
            cancelled: () => void lane.close(),
          });
        },
        laneClosed: (lane, error) => {
          for (const call of pending.values())
            if (call.lane === lane) call.fail(lossCode(error), error.message, error);
        },
      },
      parts,
    );
    this.callParts = { ...parts, outbox: this.outbox, pending };
  }

  /** It never throws: a call that is refused fails its observer, and gives `undefined`. */
  place(
    destination: unknown,
    payload: unknown,
    given: unknown,
    isStream: boolean,
    observer: CallObserver,
  ): Call | undefined {
    const { targets, composer, probes } = this.parts;
    try {
      const target = targets.destination(destination, 'rpc');
      const options = readOptions(callOptionsShape, given);
      const id = newId();
      const { message, validation } = composer.compose(target, payload, options, true, id);
      if (isStream && target.pattern === undefined)
        (message.properties.headers ??= {})[Header.rpcStream] = true;
      const expectation = expectationOf(destination, target);
      const timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
      const call = new Call(
        id,
        message,
        validation,
        timeoutMs,
        expectation,
        isStream,
        observer,
        this.callParts,
      );
      call.watched = probes.current?.sending('call', message);
      call.start(options.signal);
      return call;
    } catch (error) {
      observer.error(asRefusal(error));
      return undefined;
    }
  }
}
