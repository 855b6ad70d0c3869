// The little of AMQP 1.0 that it takes to log in, and to attach a receiver to a queue and detach it.

/** The descriptor of each kind of frame. */
export const Performative = {
  open: 0x10,
  begin: 0x11,
  attach: 0x12,
  detach: 0x16,
  end: 0x17,
  close: 0x18,
  saslInit: 0x41,
  saslOutcome: 0x44,
} as const;

export interface Amqp10Frame {
  readonly performative: number;
  /** The frame's fields, still encoded. */
  readonly fields: Buffer;
}

export const SASL_HEADER: Buffer = Buffer.from('AMQP\x03\x01\0\0', 'latin1');
export const AMQP_HEADER: Buffer = Buffer.from('AMQP\0\x01\0\0', 'latin1');

const HEAD_BYTES = 8;
const MAX_FRAME_BYTES = 65_536;
const SOURCE = 0x28;
const TARGET = 0x29;
const NULL = Buffer.of(0x40);
const TRUE = Buffer.of(0x41);
const ZERO = Buffer.of(0x43);
const ONE = Buffer.of(0x52, 1);

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

const sized = (type: number, bytes: Buffer): Buffer =>
  Buffer.concat([Buffer.of(type), uint32(bytes.length), bytes]);
const binary = (text: string): Buffer => sized(0xb0, Buffer.from(text));
const string = (text: string): Buffer => sized(0xb1, Buffer.from(text));
const symbol = (text: string): Buffer => sized(0xb3, Buffer.from(text));

function described(descriptor: number, ...fields: Buffer[]): Buffer {
  const list = sized(0xd0, Buffer.concat([uint32(fields.length), ...fields]));
  return Buffer.concat([Buffer.of(0, 0x53, descriptor), list]);
}

function frame(body: Buffer, isSasl: boolean = false): Buffer {
  return Buffer.concat([uint32(HEAD_BYTES + body.length), Buffer.of(2, Number(isSasl), 0, 0), body]);
}

export const HEARTBEAT: Buffer = frame(Buffer.alloc(0));
export const BEGIN: Buffer = frame(described(Performative.begin, NULL, ZERO, ONE, ONE));
export const DETACH: Buffer = frame(described(Performative.detach, ZERO, TRUE));
export const CLOSE: Buffer = frame(described(Performative.close));

export function saslInit(mechanism: 'PLAIN' | 'EXTERNAL', response: string): Buffer {
  return frame(described(Performative.saslInit, symbol(mechanism), binary(response)), true);
}

export function open(name: string, vhost: string): Buffer {
  return frame(described(Performative.open, string(name), string(`vhost:${vhost}`)));
}

/** A receiver gets no message until a `flow` frame gives it credit. */
export function attachReceiver(queue: string): Buffer {
  const source = described(SOURCE, string(`/queues/${encodeURIComponent(queue)}`));
  const [name, handle, isReceiver] = [string('keep-alive'), ZERO, TRUE];
  return frame(
    described(Performative.attach, name, handle, isReceiver, NULL, NULL, source, described(TARGET)),
  );
}

/** The condition of the error that a `detach`, `end` or `close` carries, such as `amqp:not-found`. */
export function errorCondition({ fields }: Amqp10Frame): string | undefined {
  return /amqp:[a-z:-]+/.exec(fields.toString('latin1'))?.[0];
}

/** Splits off the frames that are whole, without protocol headers and heartbeats. Throws on other protocols' bytes. */
export function splitFrames(bytes: Buffer): { frames: Amqp10Frame[]; rest: Buffer } {
  const frames: Amqp10Frame[] = [];
  let rest = bytes;
  while (rest.length >= HEAD_BYTES) {
    const isHeader = rest.toString('latin1', 0, 4) === 'AMQP';
    const size = isHeader ? HEAD_BYTES : rest.readUInt32BE();
    if (size < HEAD_BYTES || size > MAX_FRAME_BYTES) throw new Error('the broker does not speak AMQP 1.0');
    if (rest.length < size) break;
    const body = rest.subarray(isHeader ? size : 4 * rest.readUInt8(4), size);
    // A descriptor is a number of one byte or of eight.
    const fieldsAt = body[1] === 0x53 ? 3 : 10;
    if (body.length > 0)
      frames.push({ performative: body.readUInt8(fieldsAt - 1), fields: body.subarray(fieldsAt) });
    rest = rest.subarray(size);
  }
  return { frames, rest };
}
