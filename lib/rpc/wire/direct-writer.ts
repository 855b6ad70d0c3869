import type { Deadline, Deadlines } from '../../primitives/deadlines.js';
import { leave } from '../../primitives/fifo.js';
import type { RabbitError } from '../../primitives/errors.js';
import type { OutgoingMessage } from '../../messages/message.js';
import type { Sender } from '../../publishing/sending/sender.js';
import { NO_NEEDS } from '../../broker/topology/declaration.js';
import type { ReplyAddressValidator } from './reply-address-validator.js';

export interface DirectWriterDeps {
  readonly validator: ReplyAddressValidator;
  readonly deadlines: Deadlines;
  readonly timeoutMs: number;
}

/** Writes to direct reply addresses. It asks for no confirms, since there is no queue for a message to be safe in. */
export class DirectWriter {
  /** The messages that the socket has not taken yet. */
  readonly unwritten = { count: 0, bytes: 0 };

  constructor(
    readonly sender: Sender,
    private readonly deps: DirectWriterDeps,
  ) {}

  /**
   * `done` is called once: when the socket has room again, or with the failure. Only the wait for a connection has a
   * deadline. A message in the socket's buffer cannot be taken back, and giving up on it would let more in behind it.
   */
  write(message: OutgoingMessage, done: (error?: RabbitError) => void): void {
    const { sender, unwritten } = this;
    const { validator, deadlines, timeoutMs } = this.deps;
    let isWaiting = true;
    let deadline: Deadline | undefined;
    const stopWaiting = (): void => {
      isWaiting = false;
      leave(deadline);
    };
    unwritten.count++;
    unwritten.bytes += message.body.length;
    const publish = sender.submit({
      message,
      needs: NO_NEEDS,
      precondition: validator.check(message.routingKey),
      timeoutMs: 0,
      writing: stopWaiting,
      done: (error) => {
        stopWaiting();
        unwritten.count--;
        unwritten.bytes -= message.body.length;
        done(error);
      },
    });
    if (!isWaiting) return;
    const expire = (): void =>
      publish.fail('TIMEOUT', `after ${timeoutMs} ms, ${sender.unavailableReason ?? 'no channel was open'}`);
    deadline = deadlines.set(timeoutMs, { expire });
  }
}
