import { connect, isIP, type Socket } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import { onAbort, Semaphore } from '../../primitives/async.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { errorText, ignore, RabbitError } from '../../primitives/errors.js';
import type { ConnectRequest, RawConnection } from '../port.js';

/** One failed login answers for all the queues that are due. */
const LOGIN_PAUSE_MS = 4000;
const NO_CREDIT = { 'x-credit': { credit: { '!': 'long', value: 0 }, drain: false } };

/**
 * Only a consumer or a `get` restarts a quorum queue's `expires` time. An ordinary one takes a message, and returning
 * that raises its delivery count and may move it. So this attaches and cancels a consumer that has no credit. RabbitMQ 3
 * has an argument for that. RabbitMQ 4 has it only in AMQP 1.0, which it serves on the same port.
 */
export class QueueRenewer {
  private readonly turns = new Semaphore(1);
  private amqp10: Amqp10Connection | undefined;
  private failedLogin: { readonly error: unknown; readonly until: number } | undefined;
  private isClosed: boolean = false;

  constructor(
    private readonly connection: Pick<RawConnection, 'serverVersion' | 'openChannel'>,
    private request: ConnectRequest,
    private readonly lost: AbortSignal,
    private readonly clock: Clock,
  ) {}

  renew(queue: string): Promise<void> {
    return this.turns.run(async () => {
      const { serverVersion } = this.connection;
      if (this.isClosed || this.lost.aborted)
        throw new RabbitError('CONNECTION_LOST', 'The connection is closed');
      if (serverVersion.startsWith('3.')) return this.consumeWithoutCredit(queue);
      if (Number.parseInt(serverVersion) >= 4) return this.attachWithoutCredit(queue);
      throw new RabbitError('PRECONDITION_FAILED', `The broker's version "${serverVersion}" is not known`);
    });
  }

  /** The next login uses this password. */
  updateSecret(password: string): void {
    this.request = { ...this.request, endpoint: { ...this.request.endpoint, password } };
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.amqp10?.close();
  }

  private async consumeWithoutCredit(queue: string): Promise<void> {
    const channel = await this.connection.openChannel('plain', {});
    try {
      const request = { queue, arguments: NO_CREDIT, delivered: ignore, cancelled: ignore };
      await channel.cancel(await channel.consume(request));
    } finally {
      await channel.close();
    }
  }

  private async attachWithoutCredit(queue: string): Promise<void> {
    if (!this.amqp10?.isOpen) {
      if (this.failedLogin && this.clock.elapsed() < this.failedLogin.until) throw this.failedLogin.error;
      this.amqp10 = new Amqp10Connection(this.request, this.lost, this.clock);
      await this.amqp10.logIn().catch((error: unknown) => {
        this.failedLogin = { error, until: this.clock.elapsed() + LOGIN_PAUSE_MS };
        throw error;
      });
    }
    await this.amqp10.visit(queue);
  }
}

const HEARTBEAT_MS = 4000;
const IDLE_MS = 40_000;
const MAX_CLOSE_MS = 1000;

/** A connection that only visits queues, one at a time, and closes when it is idle, or when the broker ends its session. */
class Amqp10Connection {
  private readonly socket: Socket;
  private readonly ended: Promise<void>;
  private readonly frames: Amqp10Frame[] = [];
  private unread: Buffer = Buffer.alloc(0);
  private failure: RabbitError | undefined;
  private wake: () => void = ignore;
  private heartbeat: Timer | undefined;
  private usedAt: number;

  /** `lost` destroys the socket. */
  constructor(
    private readonly request: ConnectRequest,
    lost: AbortSignal,
    private readonly clock: Clock,
  ) {
    this.usedAt = clock.elapsed();
    const { host, port, secure } = request.endpoint;
    const socket = (this.socket = secure
      ? connectSecurely({ servername: isIP(host) ? undefined : host, ...request.tls, host, port })
      : connect({ host, port }));
    socket.setNoDelay();
    socket.on('data', (bytes: Buffer) => this.onData(bytes));
    socket.on('error', (error: Error) => this.fail('CONNECTION_LOST', errorText(error)));
    const unwatch = onAbort(lost, () => socket.destroy());
    this.ended = new Promise((resolve) => {
      socket.on('close', () => {
        unwatch();
        this.fail('CONNECTION_LOST', 'the broker closed the connection');
        resolve();
      });
    });
  }

  get isOpen(): boolean {
    return this.failure === undefined;
  }

  async logIn(): Promise<void> {
    const { endpoint, externalAuth, name } = this.request;
    const login = externalAuth
      ? saslInit('EXTERNAL', '')
      : saslInit('PLAIN', `\0${endpoint.username}\0${endpoint.password}`);
    const { fields } = await this.ask([SASL_HEADER, login], Performative.saslOutcome);
    // The first field is an unsigned byte, and 0 means success.
    if (!fields.includes(Buffer.of(0x50, 0))) throw this.fail('ACCESS_REFUSED', 'the login was refused');
    await this.ask([AMQP_HEADER, openFrame(`${name} (keep-alive)`, endpoint.vhost)], Performative.open);
    await this.ask([BEGIN], Performative.begin);
    if (this.isOpen) this.heartbeat = this.clock.every(HEARTBEAT_MS, () => this.beat()).unref();
  }

  /** Attaches a receiver without credit to the queue, and detaches it. */
  async visit(queue: string): Promise<void> {
    this.usedAt = this.clock.elapsed();
    await this.ask([attachReceiver(queue)], Performative.attach);
    const condition = errorCondition(await this.ask([DETACH], Performative.detach));
    if (condition) throw new RabbitError('PRECONDITION_FAILED', `The broker answered ${condition}`);
  }

  async close(): Promise<void> {
    this.fail('CONNECTION_LOST', 'the connection is closed');
    await this.ended;
  }

  private ask(frames: readonly Buffer[], answer: number): Promise<Amqp10Frame> {
    if (this.isOpen) this.socket.write(Buffer.concat(frames));
    return this.clock.within(this.next(answer), this.request.timeoutMs, () => {
      throw this.fail('TIMEOUT', `the broker did not answer within ${this.request.timeoutMs} ms`);
    });
  }

  private async next(performative: number): Promise<Amqp10Frame> {
    while (!this.failure) {
      const frame = this.frames.shift();
      if (frame?.performative === performative) return frame;
      if (!frame) await new Promise<void>((resolve) => (this.wake = resolve));
    }
    throw this.failure;
  }

  private onData(bytes: Buffer): void {
    try {
      const { frames, rest } = splitFrames(Buffer.concat([this.unread, bytes]));
      this.unread = rest;
      for (const frame of frames) {
        if (frame.performative !== Performative.end && frame.performative !== Performative.close)
          this.frames.push(frame);
        else this.fail('PRECONDITION_FAILED', `the broker answered ${errorCondition(frame)}`);
      }
      this.wake();
    } catch (error) {
      this.fail('PRECONDITION_FAILED', errorText(error));
    }
  }

  private beat(): void {
    if (this.clock.elapsed() - this.usedAt > IDLE_MS) void this.close();
    else this.socket.write(HEARTBEAT);
  }

  private fail(code: RabbitError['code'], why: string): RabbitError {
    if (this.failure) return this.failure;
    this.failure = new RabbitError(code, `The AMQP 1.0 connection ended: ${why}`);
    const { socket, heartbeat } = this;
    heartbeat?.cancel();
    // The broker logs a warning for a client that leaves without a word.
    if (heartbeat && socket.writable) socket.write(CLOSE);
    void this.clock.within(this.ended, heartbeat ? MAX_CLOSE_MS : 0, () => void socket.destroy());
    this.wake();
    return this.failure;
  }
}

// The little of AMQP 1.0 that it takes to log in, and to attach a receiver to a queue and detach it.

/** The descriptor of each kind of frame. */
const Performative = {
  open: 0x10,
  begin: 0x11,
  attach: 0x12,
  detach: 0x16,
  end: 0x17,
  close: 0x18,
  saslInit: 0x41,
  saslOutcome: 0x44,
} as const;

interface Amqp10Frame {
  readonly performative: number;
  /** The frame's fields, still encoded. */
  readonly fields: Buffer;
}

const SASL_HEADER: Buffer = Buffer.from('AMQP\x03\x01\0\0', 'latin1');
const AMQP_HEADER: Buffer = Buffer.from('AMQP\0\x01\0\0', 'latin1');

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
const DETACH: Buffer = frame(described(Performative.detach, ZERO, TRUE));
export const CLOSE: Buffer = frame(described(Performative.close));

function saslInit(mechanism: 'PLAIN' | 'EXTERNAL', response: string): Buffer {
  return frame(described(Performative.saslInit, symbol(mechanism), binary(response)), true);
}

function openFrame(name: string, vhost: string): Buffer {
  return frame(described(Performative.open, string(name), string(`vhost:${vhost}`)));
}

/** A receiver gets no message until a `flow` frame gives it credit. */
function attachReceiver(queue: string): Buffer {
  const source = described(SOURCE, string(`/queues/${encodeURIComponent(queue)}`));
  const [name, handle, isReceiver] = [string('keep-alive'), ZERO, TRUE];
  return frame(
    described(Performative.attach, name, handle, isReceiver, NULL, NULL, source, described(TARGET)),
  );
}

/** The condition of the error that a `detach`, `end` or `close` carries, such as `amqp:not-found`. */
function errorCondition({ fields }: Amqp10Frame): string | undefined {
  return /amqp:[a-z:-]+/.exec(fields.toString('latin1'))?.[0];
}

/** Splits off the frames that are whole, without protocol headers and heartbeats. Throws on other protocols' bytes. */
function splitFrames(bytes: Buffer): { frames: Amqp10Frame[]; rest: Buffer } {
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
