import { ChurnMap } from '../../collections/churn-map.js';
import { Header } from '../../message/header-names.js';
import { newId } from '../../message/new-id.js';
import { lossCode } from '../../publishing/sending/confirm-policy.js';
import type { BufferLimit } from '../../publishing/sending/buffer-limit.js';
import { asRefusal, type MessageBuilder } from '../../publishing/building/message-builder.js';
import { Sender, type SenderDeps } from '../../publishing/sending/sender.js';
import { callOptionsParser, readOptions } from '../../publishing/building/publish-options.js';
import type { Targets } from '../../publishing/building/targets.js';
import { DIRECT_REPLY_TO } from '../../transport/port.js';
import { Call, type CallObserver, type CallDeps } from './call.js';
import { expectationOf } from './expectation.js';

export interface RequestMultiplexerDeps extends SenderDeps, Pick<CallDeps, 'codecs' | 'redactPayload'> {
  readonly targets: Targets;
  readonly builder: MessageBuilder;
  readonly bufferLimit: BufferLimit;
}

const DEFAULT_TIMEOUT_MS = 30_000;

/** Places calls, and hands each reply to the call that it answers. */
export class RequestMultiplexer {
  readonly sender: Sender;
  private readonly pending = new ChurnMap<string, Call>();
  private readonly callDeps: CallDeps;

  constructor(private readonly deps: RequestMultiplexerDeps) {
    const { pending } = this;
    this.sender = new Sender(
      {
        channels: 'per-exchange',
        mode: 'confirm',
        resend: false,
        sendAttempts: 1,
        bufferLimit: deps.bufferLimit,
        // Direct reply-to needs its consumer on the channel before the first request.
        prepare: async (channel, publishChannel) => {
          await channel.consume({
            queue: DIRECT_REPLY_TO,
            noAck: true,
            delivered: (message) => pending.get(message.properties.correlationId ?? '')?.replied(message),
            cancelled: () => void publishChannel.close(),
          });
        },
        channelClosed: (publishChannel, error) => {
          for (const call of pending.values())
            if (call.publishChannel === publishChannel) call.fail(lossCode(error), error.message, error);
        },
      },
      deps,
    );
    this.callDeps = { ...deps, sender: this.sender, pending };
  }

  /** It never throws: a call that is refused fails its observer, and gives `undefined`. */
  place(
    destination: unknown,
    payload: unknown,
    given: unknown,
    isStream: boolean,
    observer: CallObserver,
  ): Call | undefined {
    const { targets, builder, bufferLimit } = this.deps;
    try {
      const target = targets.destination(destination, 'rpc');
      const options = readOptions(callOptionsParser, given);
      const id = newId();
      const expectation = expectationOf(destination, target);
      const timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
      const headers = isStream && target.pattern === undefined ? { [Header.rpcStream]: true } : undefined;
      const { message, ready, watched } = builder.build(target, payload, options, {
        callId: id,
        headers,
        bufferLimit,
      });
      const call = new Call(id, message, ready, timeoutMs, expectation, isStream, observer, this.callDeps);
      call.watched = watched;
      call.start(options.signal);
      return call;
    } catch (error) {
      observer.error(asRefusal(error));
      return undefined;
    }
  }
}
