import type { Writable } from 'node:stream';
import type { Channel, ChannelModel } from 'amqplib';

// Every use of a private member of amqplib is in this file. One is replaced (`muxer.pipeFrom`), one is called
// (`channel.rpc`) and three are read (`channel.ch`, `connection.frameMax` and `connection.expectSocketClose`).

/** The versions that the fast path is tested with. package.json pins one of them, and a test checks that. */
export const TESTED_VERSIONS: readonly string[] = ['2.4.4'];

interface ConnectionInternals {
  readonly frameMax?: unknown;
  readonly expectSocketClose?: unknown;
  readonly muxer: { pipeFrom(frames: Writable): void };
}

/**
 * Sends the frames that amqplib makes for its channels to `write`, in place of its own writer. They must share one
 * queue with ours, or an ack could overtake the cancel before it. Only for a tested version.
 */
export function divertFrames(model: ChannelModel, write: (frame: Buffer, stream: Writable) => boolean): void {
  (model.connection as unknown as ConnectionInternals).muxer.pipeFrom = (stream) => {
    stream.write = (frame: Buffer): boolean => write(frame, stream);
  };
}

/** Only for a tested version. */
export function channelNumber(channel: Channel): number {
  return (channel as unknown as { ch: number }).ch;
}

/** The negotiated size of a frame, which one message's properties must fit. */
export function frameLimit(model: ChannelModel): number {
  const { frameMax } = model.connection as unknown as ConnectionInternals;
  return typeof frameMax === 'number' ? frameMax : Infinity;
}

/** A close that arrives together with the handshake's last frame is announced before anyone can listen. */
export function hasClosed(model: ChannelModel): boolean {
  return (model.connection as unknown as ConnectionInternals).expectSocketClose === true;
}

const TX_METHODS = { select: 5_898_250, commit: 5_898_260 } as const;

/** amqplib has no API for transactions, but it can send any method and wait for the reply. */
export async function transactionMethod(channel: Channel, method: keyof typeof TX_METHODS): Promise<void> {
  const { rpc } = channel as { rpc?: (method: number, fields: object, reply: number) => Promise<unknown> };
  if (typeof rpc !== 'function') throw new Error('This version of amqplib cannot send transaction methods');
  await rpc.call(channel, TX_METHODS[method], {}, TX_METHODS[method] + 1);
}
