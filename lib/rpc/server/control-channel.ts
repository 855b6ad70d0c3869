import type { MessageProperties } from '../../messages/message.js';
import type { SenderDeps } from '../../publishing/sending/sender-setup.js';
import { Sender } from '../../publishing/sending/sender.js';
import { readCallerMessage } from '../wire/control.js';
import { DirectWriter, type DirectWriterDeps } from '../wire/direct-writer.js';
import type { OpenCall, OpenCallDeps } from './open-call.js';

/**
 * The channel on which a server answers cancellable calls. It consumes direct replies, which gives callers an address
 * to write back to without a queue. It is opened for the first such call.
 */
export class ControlChannel implements OpenCallDeps {
  readonly writer: DirectWriter;
  readonly deadlines: OpenCallDeps['deadlines'];
  readonly calls = new Map<string, OpenCall>();

  constructor(deps: SenderDeps & DirectWriterDeps) {
    const sender = new Sender(
      {
        // A shared pool would first try the exchange on another channel, which has no reply address.
        channels: 'per-exchange',
        mode: 'written',
        resend: false,
        sendAttempts: 1,
        onDirectReply: ({ properties }) => this.route(properties),
        // Not at once, since the connection that is being lost may still look open.
        channelClosed: () => queueMicrotask(() => this.calls.forEach((call) => call.announce())),
      },
      deps,
    );
    this.writer = new DirectWriter(sender, deps);
    this.deadlines = deps.deadlines;
  }

  /** A message for a call that has ended, such as a cancel that crossed the reply, is dropped. */
  private route(properties: MessageProperties): void {
    const message = readCallerMessage(properties);
    if (message) this.calls.get(properties.correlationId ?? '')?.heard(message);
  }
}
