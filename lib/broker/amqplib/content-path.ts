import type { Channel as Native } from 'amqplib';
import type { IncomingMessage, OutgoingMessage } from '../../messages/message.js';
import type { ContentListener } from '../frames/content-reader.js';

/** How one channel's messages, acks and confirms travel: through our own codec, or through amqplib's. */
export interface ContentPath {
  /** Returns whether the socket has room for more. If not, the amqplib channel emits `drain` when it has. */
  publish(message: OutgoingMessage): boolean;
  ack(deliveryTag: number, multiple: boolean): void;
  nack(deliveryTag: number, requeue: boolean): void;
  get(queue: string): Promise<IncomingMessage | undefined>;
  /** Leaves the channel's incoming frames to amqplib from now on. */
  release(): void;
}

/** Deliveries that amqplib decodes go to the callback that `consume` gave it, and not to this listener. */
export type ChannelListener = Omit<ContentListener, 'fetched'>;

export type ContentPathFactory = (channel: Native, listener: ChannelListener) => ContentPath;
