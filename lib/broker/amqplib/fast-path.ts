import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import type { Channel as Native, ChannelModel } from 'amqplib';
import type { IncomingMessage } from '../../messages/message.js';
import { writeAck, writeNack, writePublish } from '../frames/content-writer.js';
import { WriteBatch } from '../frames/write-batch.js';
import { channelNumber, divertFrames, frameLimit, TESTED_VERSIONS } from './amqplib-internals.js';
import type { ChannelListener, ContentPath } from './content-path.js';
import type { SocketReader } from './socket-reader.js';

/** Why a connection cannot use the fast path, or `undefined` when it can. Ask after the handshake. */
export function fastPathObstacle({ socket, amqplibVersion }: SocketReader): string | undefined {
  if (!socket) return "this runtime's sockets do not support it";
  if (amqplibVersion !== undefined && TESTED_VERSIONS.includes(amqplibVersion)) return undefined;
  return `it is tested with amqplib ${TESTED_VERSIONS.join(' and ')}, and ${amqplibVersion ?? 'an unknown version'} is installed`;
}

/** Carries one connection's messages, acks and confirms through our own codec, in a few socket writes a tick. */
export class FastPath {
  private readonly batch: WriteBatch;
  private readonly frameMax: number;
  /** Those that were told that the socket is full, and wait for `drain`. */
  private readonly congested: Set<EventEmitter> = new Set();

  constructor(
    model: ChannelModel,
    private readonly reader: SocketReader,
  ) {
    const socket = reader.socket as Socket;
    this.batch = new WriteBatch(socket);
    this.frameMax = frameLimit(model);
    socket.on('drain', () => {
      const waiting = [...this.congested];
      this.congested.clear();
      for (const writer of waiting) writer.emit('drain');
    });
    divertFrames(model, (frame, stream) => {
      this.batch.append(frame);
      return this.wrote(stream);
    });
  }

  forChannel(channel: Native, listener: ChannelListener): ContentPath {
    const { batch, frameMax, reader } = this;
    const number = channelNumber(channel);
    const answers: (IncomingMessage | undefined)[] = [];
    const fetched = (message: IncomingMessage | undefined): void => {
      answers.push(message);
      // amqplib sent the request, and holds back the channel's next one until it sees an answer.
      reader.forward(getEmptyFrame(number));
    };
    reader.content.listen(number, { ...listener, fetched });
    const release = (): void => reader.content.forget(number);
    channel.on('close', release);
    return {
      publish: (message) => {
        writePublish(batch, number, frameMax, message);
        return this.wrote(channel);
      },
      ack: (deliveryTag, multiple) => writeAck(batch, number, deliveryTag, multiple),
      nack: (deliveryTag, requeue) => writeNack(batch, number, deliveryTag, requeue),
      get: (queue) => channel.get(queue).then(() => answers.shift()),
      release,
    };
  }

  /** Writes what is waiting, and delivers no more. The connection is about to be closed. */
  stop(): void {
    this.batch.flush();
    this.reader.content.forgetAll();
  }

  /** Returns whether there is room for more. */
  private wrote(writer: EventEmitter): boolean {
    this.batch.flushIfLarge();
    const { hasRoom } = this.batch;
    if (!hasRoom) this.congested.add(writer);
    return hasRoom;
  }
}

function getEmptyFrame(channel: number): Buffer {
  const frame = Buffer.from('01000000000005003c004800ce', 'hex');
  frame.writeUInt16BE(channel, 1);
  return frame;
}
