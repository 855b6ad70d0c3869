import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

const [METHOD, HEADER, BODY] = [1, 2, 3];
const [DELIVER, ACK] = [0x3c003c, 0x3c0050];

export const uint = (bytes: number, value: number): Buffer =>
  Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
export const short = (text: string): Buffer => Buffer.concat([uint(1, text.length), Buffer.from(text)]);
export const EMPTY_TABLE = uint(4, 0);

function frame(type: number, channel: number, ...parts: Buffer[]): Buffer {
  const payload = Buffer.concat(parts);
  return Buffer.concat([uint(1, type), uint(2, channel), uint(4, payload.length), payload, uint(1, 0xce)]);
}

export function method(channel: number, classId: number, methodId: number, ...fields: Buffer[]): Buffer {
  return frame(METHOD, channel, uint(2, classId), uint(2, methodId), ...fields);
}

/** `properties` are the flags and what they announce. */
export function content(channel: number, properties: Buffer[], body: Buffer): Buffer {
  const head = [uint(2, 60), uint(2, 0), uint(8, body.length)];
  return Buffer.concat([frame(HEADER, channel, ...head, ...properties), frame(BODY, channel, body)]);
}

/** Just enough AMQP to sign in and to see frames go by. It handles no failure, and is of no use outside the benchmark. */
export class BareSocket {
  onHeader: ((bytes: Buffer, at: number) => void) | undefined;
  onBody: ((bytes: Buffer, at: number) => void) | undefined;
  onConfirm: ((sequence: number) => void) | undefined;
  private onAnswer: (() => void) | undefined;
  private readonly socket: Socket;
  private readonly bytes: Buffer = Buffer.alloc(256 * 1024);
  private held: number = 0;
  private due: Buffer[] = [];

  private constructor({ hostname: host, port }: URL) {
    const buffer = Buffer.alloc(8 * 1024);
    const callback = (length: number): boolean => this.read(buffer, length);
    this.socket = connect({ host, port: Number(port), noDelay: true, onread: { buffer, callback } });
  }

  static async open(address: string, channels: number): Promise<BareSocket> {
    const url = new URL(address);
    const socket = new BareSocket(url);
    const secret = Buffer.from(`\0${url.username}\0${url.password}`);
    const login = [EMPTY_TABLE, short('PLAIN'), uint(4, secret.length), secret, short('en_US')];
    await socket.ask(Buffer.from('AMQP\0\0\x09\x01'));
    await socket.ask(method(0, 10, 11, ...login));
    socket.write(method(0, 10, 31, uint(2, channels), uint(4, 131_072), uint(2, 0)));
    await socket.ask(method(0, 10, 40, short('/'), uint(2, 0)));
    for (let channel = 1; channel <= channels; channel++)
      await socket.ask(method(channel, 20, 10, short('')));
    return socket;
  }

  ask(question: Buffer): Promise<void> {
    this.write(question);
    return new Promise((resolve) => (this.onAnswer = resolve));
  }

  write(frames: Buffer): void {
    if (this.due.push(frames) === 1)
      process.nextTick(() => this.socket.write(Buffer.concat(this.due.splice(0))));
  }

  async close(): Promise<void> {
    await this.ask(method(1, 20, 40, uint(2, 200), short(''), uint(4, 0)));
    await this.ask(method(0, 10, 50, uint(2, 200), short(''), uint(4, 0)));
    await once(this.socket.destroy(), 'close');
  }

  private read(fresh: Buffer, length: number): boolean {
    const { bytes } = this;
    const end = this.held + fresh.copy(bytes, this.held, 0, length);
    let at = 0;
    for (let next: number; at + 7 <= end && (next = at + 8 + bytes.readUInt32BE(at + 3)) <= end; at = next) {
      if (bytes[at] === BODY) this.onBody?.(bytes, at + 7);
      else if (bytes[at] === HEADER) this.onHeader?.(bytes, at + 7);
      else if (bytes.readUInt32BE(at + 7) === ACK) this.onConfirm?.(bytes.readUInt32BE(at + 15));
      else if (bytes.readUInt32BE(at + 7) !== DELIVER) this.onAnswer?.();
    }
    this.held = at === end ? 0 : bytes.copy(bytes, 0, at, end);
    return true;
  }
}
