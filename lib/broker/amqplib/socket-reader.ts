import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import { performance } from 'node:perf_hooks';
import { readTable } from '../../messages/wire/table-reader.js';
import { ContentReader } from '../frames/content-reader.js';
import { FieldDecoder } from '../frames/field-decoder.js';
import { CONNECTION_START_OK, FRAME_HEAD_BYTES } from '../frames/frame-layout.js';
import { FrameSplitter } from '../frames/frame-splitter.js';
import { ReadBuffer } from '../frames/read-buffer.js';

const HEARTBEAT = Buffer.from('08000000000000ce', 'hex');
/** Well under the shortest heartbeat, which is one second. */
const SIGN_OF_LIFE_MS = 200;

/**
 * Reads a connection's socket through Node's `onread` option. Messages and confirms go to `content`. Every other
 * frame is copied and pushed into the socket's stream, where amqplib reads it as if it had come from the network.
 */
export class SocketReader {
  readonly content: ContentReader = new ContentReader();
  /** For the socket's options. `undefined` on a runtime whose sockets do not work as Node's do. */
  readonly onread: OnReadOpts | undefined;
  /** Known from the first read on. */
  socket: Socket | undefined;
  /** The version that amqplib gave the broker in the handshake. It exports none, and a bundle has no package.json. */
  amqplibVersion: string | undefined;
  private readonly buffer: ReadBuffer = new ReadBuffer();
  private readonly splitter: FrameSplitter = new FrameSplitter((bytes, start, end) => {
    if (!this.content.read(bytes, start, end)) this.forward(Buffer.from(bytes.subarray(start, end)));
  });
  private nextSignOfLife: number = Infinity;

  constructor() {
    const read = this.read.bind(this);
    const onread = {
      buffer: (): Buffer => this.buffer.next,
      callback(this: Socket, length: number): boolean {
        read(this, length);
        return true;
      },
    };
    this.onread = isCalledOnItsSocket(onread) ? onread : undefined;
  }

  /** Until then, amqplib would take a heartbeat for a wrong answer. */
  handshakeEnded(): void {
    this.nextSignOfLife = 0;
  }

  /** Hands amqplib a whole frame, which must not change afterwards. */
  forward(frame: Buffer): void {
    // The stream would say 'readable' a tick later, after messages that came behind this frame.
    this.socket?.push(frame);
    this.socket?.emit('readable');
  }

  private read(socket: Socket, length: number): void {
    if (!this.socket) this.watchHandshake((this.socket = socket));
    if (socket.destroyed) return;
    try {
      const frames = this.splitter.feed(this.buffer.bytes, length);
      this.buffer.fitTo(length, frames);
      this.showSignOfLife();
    } catch (error) {
      // amqplib ends the connection on a socket's error, and gives this one as the reason.
      socket.destroy(error as Error);
    }
  }

  /** The broker sends no heartbeats while it sends messages, and amqplib, which sees none of those, would time out. */
  private showSignOfLife(): void {
    const now = performance.now();
    if (now < this.nextSignOfLife) return;
    this.nextSignOfLife = now + SIGN_OF_LIFE_MS;
    this.forward(HEARTBEAT);
  }

  /** amqplib answers the broker's first frame with `connection.start-ok`, which starts with its client properties. */
  private watchHandshake(socket: Socket): void {
    socket.write = (...written: unknown[]): boolean => {
      Reflect.deleteProperty(socket, 'write');
      this.amqplibVersion = announcedVersion(written[0]);
      return socket.write(...(written as [Buffer]));
    };
  }
}

function announcedVersion(frame: unknown): string | undefined {
  if (!Buffer.isBuffer(frame)) return undefined;
  const decoder = new FieldDecoder();
  decoder.start(frame, FRAME_HEAD_BYTES, frame.length - 1);
  const table = decoder.uint32() === CONNECTION_START_OK ? decoder.table() : undefined;
  const { product, version } = table ? readTable(table, 'plain') : {};
  return product === 'amqplib' && typeof version === 'string' ? version : undefined;
}

/** amqplib does not show its socket, so `this` in Node's callback is the way to it. */
function isCalledOnItsSocket(onread: OnReadOpts): boolean {
  const socket = new Socket({ onread } as SocketConstructorOpts);
  return Object.getOwnPropertySymbols(socket).some((key) => Reflect.get(socket, key) === onread.callback);
}
