import { connect, isIP, type Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import { connect as connectSecurely } from 'node:tls';
import { ignore, onAbort, within } from '../../primitives/waiting.js';
import { errorText } from '../../primitives/logging/text.js';
import { RabbitError } from '../../primitives/errors.js';
import * as wire from '../frames/amqp10-frames.js';
import { type Amqp10Frame, Performative } from '../frames/amqp10-frames.js';
import type { ConnectRequest } from '../port.js';

const HEARTBEAT_MS = 4000;
const IDLE_MS = 40_000;
const MAX_CLOSE_MS = 1000;

/** A connection that only visits queues, one at a time. It closes when it is idle, or when the broker ends its session. */
export class Amqp10Connection {
  private readonly socket: Socket;
  private readonly ended: Promise<void>;
  private readonly frames: Amqp10Frame[] = [];
  private unread: Buffer = Buffer.alloc(0);
  private failure: RabbitError | undefined;
  private wake: () => void = ignore;
  private heartbeat: NodeJS.Timeout | undefined;
  private usedAt: number = performance.now();

  /** `lost` destroys the socket. */
  constructor(
    private readonly request: ConnectRequest,
    lost: AbortSignal,
  ) {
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
      ? wire.saslInit('EXTERNAL', '')
      : wire.saslInit('PLAIN', `\0${endpoint.username}\0${endpoint.password}`);
    const { fields } = await this.ask([wire.SASL_HEADER, login], Performative.saslOutcome);
    // The first field is an unsigned byte, and 0 means success.
    if (!fields.includes(Buffer.of(0x50, 0))) throw this.fail('ACCESS_REFUSED', 'the login was refused');
    await this.ask([wire.AMQP_HEADER, wire.open(`${name} (keep-alive)`, endpoint.vhost)], Performative.open);
    await this.ask([wire.BEGIN], Performative.begin);
    if (this.isOpen) this.heartbeat = setInterval(() => this.beat(), HEARTBEAT_MS).unref();
  }

  /** Attaches a receiver without credit to the queue, and detaches it. */
  async visit(queue: string): Promise<void> {
    this.usedAt = performance.now();
    await this.ask([wire.attachReceiver(queue)], Performative.attach);
    const condition = wire.errorCondition(await this.ask([wire.DETACH], Performative.detach));
    if (condition) throw new RabbitError('PRECONDITION_FAILED', `The broker answered ${condition}`);
  }

  async close(): Promise<void> {
    this.fail('CONNECTION_LOST', 'the connection is closed');
    await this.ended;
  }

  private ask(frames: readonly Buffer[], answer: number): Promise<Amqp10Frame> {
    if (this.isOpen) this.socket.write(Buffer.concat(frames));
    return within(this.next(answer), this.request.timeoutMs, () => {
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
      const { frames, rest } = wire.splitFrames(Buffer.concat([this.unread, bytes]));
      this.unread = rest;
      for (const frame of frames) {
        if (frame.performative !== Performative.end && frame.performative !== Performative.close)
          this.frames.push(frame);
        else this.fail('PRECONDITION_FAILED', `the broker answered ${wire.errorCondition(frame)}`);
      }
      this.wake();
    } catch (error) {
      this.fail('PRECONDITION_FAILED', errorText(error));
    }
  }

  private beat(): void {
    if (performance.now() - this.usedAt > IDLE_MS) void this.close();
    else this.socket.write(wire.HEARTBEAT);
  }

  private fail(code: RabbitError['code'], why: string): RabbitError {
    if (this.failure) return this.failure;
    this.failure = new RabbitError(code, `The AMQP 1.0 connection ended: ${why}`);
    const { socket, heartbeat } = this;
    clearInterval(heartbeat);
    // The broker logs a warning for a client that leaves without a word.
    if (heartbeat && socket.writable) socket.write(wire.CLOSE);
    void within(this.ended, heartbeat ? MAX_CLOSE_MS : 0, () => void socket.destroy());
    this.wake();
    return this.failure;
  }
}
